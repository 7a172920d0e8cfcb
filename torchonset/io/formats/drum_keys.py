"""Translate between the keys of General MIDI's percussion channel and the classes of onsets."""

import re

# A class is written with the first of its keys. Rim shots count as the snare, and every ride, crash, splash
# and china as a cymbal. Keys 22 and 26 are the hi-hat's edge on electronic kits.
_KEYS = """
    kick 36 35, snare 38 37 40, hihat 42 44 46 22 26, tom 45 41 43 47 48 50, cymbal 49 51 52 53 55 57 59,
    clap 39, tambourine 54, cowbell 56, vibraslap 58, bongo 60 61, conga 63 62 64, timbale 65 66, agogo 67 68,
    shaker 70 69 82, whistle 71 72, guiro 73 74, claves 75, woodblock 76 77, cuica 78 79, triangle 81 80,
    sticks 31, castanets 85, surdo 87 86"""
# People's own classes may be spelled otherwise, or be finer. These are written, but read as the ones above.
_OTHER_NAMES = """
    bassdrum 36, kickdrum 36, snaredrum 38, rimshot 37, hat 42, closedhihat 42, openhihat 46, floortom 43,
    crash 49, ride 51, splash 55, china 52"""
_CLASS_OF_KEY = {int(key): name for name, *keys in map(str.split, _KEYS.split(",")) for key in keys}
_KEY_OF_NAME = {name: int(key) for name, key, *_ in map(str.split, f"{_KEYS},{_OTHER_NAMES}".split(","))}


def class_of_key(key: int) -> str:
    """Name the drum that a key plays. One that has no name is called such as "key 90"."""
    return _CLASS_OF_KEY.get(key, f"key {key}")


def key_of_class(name: str) -> int | None:
    """Find the key that plays a class, whatever its case, hyphens and spaces. None if it is no drum."""
    if (unnamed := re.fullmatch(r"key (\d\d?)", name)) and int(unnamed[1]) not in _CLASS_OF_KEY:
        return int(unnamed[1])
    return _KEY_OF_NAME.get(re.sub(r"[-_ ]", "", name.lower()))
