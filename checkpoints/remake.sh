#!/bin/sh
# Remakes every shipped checkpoint: remake.sh DATA BANKS SPEECH OUT
# DATA holds manifest.csv and wider.csv, BANKS the single notes, and SPEECH recordings of speech.
# Run it again to go on after a stop.
set -eu
data=${1:?the folder of recordings} banks=${2:?the folder of single notes} speech=${3:?a folder of speech}
out=${4:?a folder for the results}

# make_once NAME ARGUMENTS...: `torchonset train`, unless that checkpoint is there.
make_once() {
    name=$1
    shift
    [ -f "$out/$name.safetensors" ] || torchonset train "$@" -o "$out/$name.safetensors"
}
network() {
    name=$1 config=$2
    shift 2
    make_once "$name" fusion --config "$config" --resume --set "cache=$out/cache" "$@"
}
# taught NAME CONFIG START TEACHER ARGUMENTS...
taught() {
    name=$1 config=$2 start=$3 teacher=$4
    shift 4
    network "$name" "$config" --set "init=$out/$start.safetensors" \
        --set "teacher.checkpoint=$out/$teacher.safetensors" "$@"
}
# wide NAME CONFIG START [TEACHER]
wide() {
    network "$1" "$2" --data "$data/wider.csv" --set "synthetic.banks=$banks" --set "init=$out/$3.safetensors" \
        ${4:+--set "teacher.checkpoint=$out/$4.safetensors"}
}
# merged NAME FIRST SECOND
merged() {
    make_once "$1" merge "$out/$2.safetensors" "$out/$3.safetensors"
}
classifier() {
    name=$1 config=$2
    shift 2
    make_once "$name" classifier --config "$config" --resume --data "$data/wider.csv" --set "cache=$out/cache" \
        --set "synthetic.banks=$banks" --set "unknown.path=$speech" "$@"
}

# Networks for music.
network first learned --data "$data/manifest.csv" --set trainer.validate_every=8000
network second learned-full --data "$data/manifest.csv"
merged both first second
taught music learned-distil first both --data "$data/manifest.csv"
taught cues learned-distil second music --data "$data/manifest.csv" \
    --set seed=3 --set data.hours=10 --set synthetic.hours=2 --set optimiser.steps=6000
network online learned-online --data "$data/manifest.csv"

# The same, widened to other sounds.
wide widened wide-learned music
wide balanced wide-balance widened music
wide rolls wide-rolls balanced music
merged paired balanced cues
wide large wide-full paired
merged teacher large music
wide pupil wide-taught rolls teacher
wide learned wide-last pupil teacher
wide online-wide wide-online online teacher
merged music-full music cues
merged joined music-full learned
wide learned-full wide-joined joined joined
wide learned-online wide-online-last online-wide joined

# No recording but the banks reaches these.
network open learned-open
network open-wide wide-open --set "synthetic.banks=$banks" --set "init=$out/open.safetensors"
taught learned-open wide-open-last open-wide open --set "synthetic.banks=$banks"

classifier families wide-classifier-start
classifier classifier wide-classifier --set "init=$out/families.safetensors"
make_once ica ica --data "$data/manifest.csv" --fold 0 --fold 1 --fold 2 --fold 3
