"""Any text as LaTeX source that prints it, in ASCII and with no package."""

import itertools
import re
import unicodedata

_TEXT = (
    {character: "\\" + character for character in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    # After a line break, these would be read as its arguments.
    | {"[": "{[}", "]": "{]}", "*": "{*}"}
)
# Each of these characters, and then the command that sets it.
_TEXT_COMMANDS = """
    ß ss  æ ae  Æ AE  œ oe  Œ OE  ø o  Ø O  ł l  Ł L  \u0131 i  § S  ¶ P  † dag  ‡ ddag  £ pounds
    € texteuro  ¥ textyen  ¢ textcent  ₩ textwon  ‰ textperthousand  © copyright  • textbullet
    ® textregistered  … ldots  \u2013 textendash  — textemdash  ¡ textexclamdown  ¿ textquestiondown
    \u2018 textquoteleft  \u2019 textquoteright  “ textquotedblleft  ” textquotedblright
"""
_T1_COMMANDS = "ð dh  Ð DH  þ th  Þ TH  đ dj  Đ DJ  ŋ ng  Ŋ NG  « guillemotleft  » guillemotright"
_MATH_COMMANDS = """
    ϑ vartheta  ϕ phi  φ varphi  ϵ epsilon  ε varepsilon  ϖ varpi  \u03f1 varrho  ς varsigma
    λ lambda  Λ Lambda  ∆ Delta  ± pm  ∓ mp  \u00d7 times  ÷ div  · cdot  ⋅ cdot  \u2217 ast  ∘ circ
    ≤ leq  ≥ geq  ≠ neq  ≈ approx  ≡ equiv  \u223c sim  ∝ propto  ≪ ll  ≫ gg  ∞ infty  ∂ partial
    ∇ nabla  ∑ sum  ∏ prod  ∫ int  √ surd  ∈ in  ∉ notin  ⊂ subset  ⊆ subseteq  ∩ cap  \u222a cup
    ∅ emptyset  ∀ forall  ∃ exists  ¬ neg  ∧ wedge  \u2228 vee  ⊥ perp  ⊗ otimes  ⊕ oplus
    → rightarrow  ← leftarrow  ↔ leftrightarrow  ↑ uparrow  ↓ downarrow  ⇒ Rightarrow  ⋆ star
    \u2113 ell  ⇔ Leftrightarrow
"""
_MATH = {"\N{MINUS SIGN}": "-", "\N{PRIME}": "'", "°": r"^\circ", "\N{FRACTION SLASH}": "/"}
# Greek letters that look like Latin ones have no command.
_LIKE_LATIN = {"Alpha": "A", "Beta": "B", "Epsilon": "E", "Zeta": "Z", "Eta": "H", "Iota": "I"}
_LIKE_LATIN |= {"Kappa": "K", "Mu": "M", "Nu": "N", "Omicron": "O", "Rho": "P", "Tau": "T"}
_LIKE_LATIN |= {"Chi": "X", "omicron": "o"}
# A combining mark's command in text and, for one that stands above, in mathematics.
_ACCENTS = {
    "\u0300": ("`", "grave"),
    "\u0301": ("'", "acute"),
    "\u0302": ("^", "hat"),
    "\u0303": ("~", "tilde"),
    "\u0304": ("=", "bar"),
    "\u0305": ("=", "overline"),
    "\u0306": ("u", "breve"),
    "\u0307": (".", "dot"),
    "\u0308": ('"', "ddot"),
    "\u030a": ("r", "mathring"),
    "\u030b": ("H", None),
    "\u030c": ("v", "check"),
    "\u0323": ("d", None),
    "\u0326": ("textcommabelow", None),
    "\u0327": ("c", None),
    "\u0328": ("k", None),
    "\u0331": ("b", None),
}


def _commands(listing: str) -> dict[str, str]:
    """Returns a table from a listing in which each character is followed by its command."""
    words = listing.split()
    return {key: "\\" + name for key, name in zip(words[::2], words[1::2], strict=True)}


def _in_t1(source: str) -> str:
    """Returns source set in the T1 encoding, since LaTeX's default one lacks some letters."""
    return r"{\fontencoding{T1}\selectfont" + source + "}"


_TEXT |= {key: command + "{}" for key, command in _commands(_TEXT_COMMANDS).items()}
_TEXT |= {key: _in_t1(command) for key, command in _commands(_T1_COMMANDS).items()}
_MATH |= _commands(_MATH_COMMANDS)


def printable(text: str) -> str:
    """Returns text with unprintable characters, such as a line break, as Python writes them."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _as_math(character: str) -> str | None:
    """Returns the source for a symbol or a Greek letter in mathematics, or None for any other."""
    if character in _MATH:
        return _MATH[character]
    if not ("\u0391" <= character <= "\u03a9" or "\u03b1" <= character <= "\u03c9"):
        return None
    name = unicodedata.name(character).split()[-1]
    name = name.title() if character.isupper() else name.lower()
    return rf"\mathrm{{{_LIKE_LATIN[name]}}}" if name in _LIKE_LATIN else "\\" + name


def _with_accents(base: str, marks: str) -> str | None:
    """Returns the source for a letter with combining marks, or None if LaTeX cannot set it."""
    if not set(marks) <= set(_ACCENTS):
        return None
    if (math := _as_math(base)) and all(_ACCENTS[mark][1] for mark in marks):
        for mark in marks:
            math = rf"\{_ACCENTS[mark][1]}{{{math}}}"
        return f"${math}$"
    if (source := _letter(base)) is None:
        return None
    for mark in marks:
        source = rf"\{_ACCENTS[mark][0]}{{{source}}}"
    return _in_t1(source) if "\N{COMBINING OGONEK}" in marks else source


def _letter(letter: str) -> str | None:
    """Returns the source for a character with any accents, or None if pdfLaTeX's fonts lack it."""
    if letter in _TEXT or letter.isascii():
        return _TEXT.get(letter, letter)
    if letter in _MATH or (len(letter) == 1 and _as_math(letter)):
        return f"${_as_math(letter)}$"
    if len(parts := unicodedata.normalize("NFD", letter)) > 1:
        return _with_accents(parts[0], parts[1:])
    if (plain := unicodedata.normalize("NFKC", letter)) == letter:
        return None
    kind = unicodedata.decomposition(letter).split()[0]
    command = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}.get(kind)
    return f"{command}{{{as_latex(plain)}}}" if command else as_latex(plain)


def _by_code(text: str) -> str:
    """Returns source that XeLaTeX and LuaLaTeX set as these characters, and pdfLaTeX as codes."""
    codes = [f"{ord(character):04X}" for character in text]
    symbols = "".join(rf'\symbol{{"{code}}}' for code in codes)
    return rf"{{\ifdefined\Umathcode{symbols}\else[{' '.join(f'U+{x}' for x in codes)}]\fi}}"


def as_latex(text: str) -> str:
    """Returns source that prints `text`: `50%` becomes `50\\%`, and a Greek theta `$\\theta$`."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", printable(re.sub(r"[^\S\0-\x1f]", " ", text))):
        if letters and unicodedata.combining(character):
            character = letters.pop() + character
        letters.append(character)
    source = "".join(
        _by_code("".join(run)) if is_lacking else "".join(filter(None, map(_letter, run)))
        for is_lacking, run in itertools.groupby(letters, lambda x: _letter(x) is None)
    )
    # TeX would join these pairs into a dash, a quotation mark or an inverted sign.
    return re.sub(r"(-(?=-)|[`!?](?=`)|'(?='))", r"\1{}", source)
