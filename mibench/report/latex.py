"""Any text as LaTeX that pdfLaTeX sets without further packages."""

import re
import unicodedata

_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau"
_SIGNS = (
    {sign: "\\" + sign for sign in "&%$#_{}"}
    # A row that starts with [ or * would be read as an argument of the line break before it.
    | {sign: "{" + sign + "}" for sign in "[]*"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
    | {"±": r"$\pm$", "×": r"$\times$", "µ": r"$\mu$", "†": r"$^\dagger$", "²": "$^2$"}
    | {"–": "--", "—": "---", "…": r"\dots{}", "“": "``", "”": "''", "‘": "`", "’": "'"}
    | {
        letter: f"$\\{name}$"
        for letter, name in zip("αβγδεζηθικλμνξπρστ", _GREEK.split(), strict=True)
    }
)
# LaTeX's default fonts have these accents (no ogonek), and these other letters.
_ACCENTED = re.compile("[A-Za-z][\u0300-\u0304\u0306-\u0308\u030a-\u030c\u0327]")
_LETTERS = "ßøØæÆœŒłŁı°"


def escape(text: str) -> str:
    text = unicodedata.normalize("NFC", " ".join(text.split()))
    return "".join(map(_character, text))


def _character(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    accented = character < "\u0180" and _ACCENTED.fullmatch(unicodedata.normalize("NFD", character))
    if accented or character in _LETTERS or " " <= character <= "~":
        return character
    code = f"(U+{ord(character):04X})"
    if not character.isprintable():
        return code
    # XeLaTeX and LuaLaTeX can set any script; pdfLaTeX would stop.
    return rf"\ifdefined\Umathcode {character}\else {code}\fi{{}}"
