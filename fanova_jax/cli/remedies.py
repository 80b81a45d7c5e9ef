"""The flags that stand for the Python arguments which a message recommends."""

import re

_FLAGS = {
    r"\b(solver|method|link|source)=[\"'](\w+)[\"']": r"--\1 \2",
    r"\bdraws=(\d+)": r"--draws \1",
    r"\bVecchia\(neighbours=(\d+)": r"--neighbours \1",
    r"\bMatern\(nu=None\)": "--nu free",
    r"\bkernel=Sphere\(\)": "--sphere",
    r"\bBinomial\(trials=": "--trials",
    r"\bIndependent\(\)": "--random",
    r"\bover=\['(\w+)', '(\w+)'\]": r"--over \1 \2",
    r"\bdates=\['(\w+)'\]": r"--dates \1",
    r"\boverwrite=True": "--overwrite",
}


def with_flags(message: str) -> str:
    """The message, followed by those flags that it does not name itself."""
    found = [
        own.expand(flag) for form, flag in _FLAGS.items() for own in re.finditer(form, message)
    ]
    lacking = [flag for flag in dict.fromkeys(found) if flag.split()[0] not in message]
    return f"{message} (As flags: {', '.join(lacking)}.)" if lacking else message
