#!/bin/sh
# Remakes shipped checkpoints, each with one command: remake.sh DATA BANKS SPEECH OUT [NAME...]
# DATA holds manifest.csv and wider.csv, BANKS the single notes and the rooms, and SPEECH recordings of speech.
# The folder `classes` beside DATA holds drums.csv, which lists drum takes with a class for each stroke.
# Without names, it makes them all.
# Run it again to go on after a stop.
# It needs a git clone, whose history holds the released checkpoints that training starts from.
set -eu
[ $# -ge 4 ] || { echo "usage: remake.sh DATA BANKS SPEECH OUT [NAME...]" >&2; exit 2; }
data=$(cd "$1" && pwd) banks=$(cd "$2" && pwd) speech=$(cd "$3" && pwd) out=$4
clone=$(cd "$(dirname "$0")/.." && pwd)
shift 4
[ $# -gt 0 ] || set -- learned learned-full learned-online learned-open drums fusion-head classifier ica
mkdir -p "$out/released" "$out/earlier"
cd "$out"

# Training starts from, and is taught by, the checkpoints of versions 0.3.0 and 0.2.0.
for name in learned learned-full learned-online learned-open classifier; do
    git -C "$clone" show "cc2d99f:checkpoints/$name.safetensors" > "released/$name.safetensors"
    git -C "$clone" show "0c66c3b:checkpoints/$name.safetensors" > "earlier/$name.safetensors"
done

train() {
    torchonset train "$@" --config "remake-$name" --resume --set cache=cache \
        --set "synthetic.banks=$banks" --set "rooms.path=$banks/rooms" -o "$name.safetensors"
}

# `learned` is made in three stages, each from the one before.
for name in $(printf '%s\n' "$@" | sed 's/^learned$/learned-start learned-middle learned/'); do
    [ ! -f "$name.safetensors" ] || continue
    case $name in
    learned-open) train fusion ;;
    drums)
        # MDB Drums, which is the set `drums`, is left for scoring.
        awk -F, -v OFS=, -v from="$data/../classes/" 'NR == 1; $3 == "enst" { $1 = from $1; $2 = from $2; print }' \
            "$data/../classes/drums.csv" > enst.csv
        train fusion --data enst.csv ;;
    classifier) train classifier --data "$data/wider.csv" --set "unknown.path=$speech" ;;
    ica) torchonset train ica --data "$data/manifest.csv" --fold 0 --fold 1 --fold 2 --fold 3 -o ica.safetensors ;;
    *) train fusion --data "$data/wider.csv" ;;
    esac
done
