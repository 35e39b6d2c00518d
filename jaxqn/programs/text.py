"""A lowered program's text, in a form that does not depend on what the process has traced before.

JAX writes a jitted helper once or several times, as its caches happen to stand, and numbers the copies.
So each function is known here by its content and not by its number, and copies count as one.
"""

import functools
import hashlib
import re

_NAME = r'@([\w.$]+|"[^"\n]*")'
_FUNCTION = re.compile(r"^  func\.func private " + _NAME + r"(\(.*\{\n(?:    .*\n)*  \})\n", re.MULTILINE)
_REFERENCE = re.compile(r"(?<!custom_call )" + _NAME)  # a custom call's target is outside the program
_NUMBER = re.compile(r'_\d+(?="?$)')


def canonical(text: str) -> str:
    """Return a module with a digest in the place of each private function, and of its name. Other text stays."""
    bodies = dict(_FUNCTION.findall(text))

    def resolved(part: str) -> str:
        return _REFERENCE.sub(lambda reference: "@" + known_as(reference[1]), part)

    @functools.cache
    def known_as(name: str) -> str:
        if name not in bodies:
            return name
        return _NUMBER.sub("", name) + "#" + hashlib.sha256(resolved(bodies[name]).encode()).hexdigest()

    return "\n".join([resolved(_FUNCTION.sub("", text)), *sorted(set(map(known_as, bodies)))])
