"""Turn users' names into identifiers and comments that are safe in both C and C++."""

import re
import unicodedata
from collections.abc import Collection, Sequence

from cvxonline._errors import CompileError

_KEYWORDS = """
    alignas alignof and and_eq asm auto bitand bitor bool break case catch char char8_t char16_t
    char32_t class co_await co_return co_yield compl concept const const_cast consteval constexpr
    constinit continue contract_assert decltype default delete do double dynamic_cast else enum
    explicit export extern false float for friend goto if inline int long mutable namespace new
    noexcept not not_eq nullptr operator or or_eq private protected public register
    reinterpret_cast requires restrict return short signed sizeof static static_assert static_cast
    struct switch template this thread_local throw true try typedef typeid typename typeof
    typeof_unqual union unsigned using virtual void volatile wchar_t while xor xor_eq
"""
# Those of the standard headers that take no arguments, and those that compilers define.
_MACROS = r"""
    NULL NAN INFINITY EOF BUFSIZ EDOM ERANGE EILSEQ MAXFLOAT DECIMAL_DIG NDEBUG CLOCKS_PER_SEC
    errno stdin stdout stderr complex imaginary noreturn math_errhandling linux unix i386 L_tmpnam
    L_ctermid P_tmpdir M_(E|LOG2E|LOG10E|LN2|LN10|PI|PI_2|PI_4|[12]_PI|2_SQRTPI|SQRT2|SQRT1_2)
    HUGE_VAL\w* (FLT|L?DBL|FP|SEEK|EXIT|MATH|U?INT(\d+|_LEAST\d+|_FAST\d+|MAX|PTR))_[A-Z0-9_]+
    ([SU]?CHAR|U?SHRT|U?INT|U?L?LONG|SIZE|PTRDIFF|WCHAR|WINT|SIG_ATOMIC)_(MIN|MAX|BIT|WIDTH)
    (RAND|FOPEN|FILENAME|TMP|MB_CUR|MB_LEN)_MAX _[A-Z_]\w*
"""
_RESERVED = re.compile("|".join((_KEYWORDS + _MACROS).split()))
# A header with one of the first names would hide the system's. The rest are CMake's own targets.
_NOT_FOR_A_MODEL = """
    assert complex ctype errno features fenv float inttypes limits locale math setjmp signal stdarg
    stdbool stddef stdint stdio stdlib string strings time unistd wchar all clean help install
"""
_LONGEST_NAME = 63


def model_name(name: object) -> str:
    """It names files as well as functions, so it is refused and not changed."""
    if not (isinstance(name, str) and re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,47}", name)):
        raise CompileError(
            f"name must be a short C identifier that starts with a letter, got {name!r}."
        )
    if name.lower() in _NOT_FOR_A_MODEL.split():
        raise CompileError(f"C or CMake already uses the name {name!r}. Try '{name}_model'.")
    return name


def identifiers(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """Return a distinct identifier for each name. One that is already valid comes first."""
    wanted = [_identifier(name, taken) for name in names]
    found: dict[int, str] = {}
    for place in sorted(range(len(names)), key=lambda place: wanted[place] != names[place]):
        candidate, number = wanted[place], 1
        while candidate in found.values() or (number > 1 and candidate in wanted):
            number += 1
            candidate = f"{wanted[place].rstrip('_')}_{number}"
        found[place] = candidate
    return [found[place] for place in range(len(names))]


def _identifier(name: str, taken: Collection[str]) -> str:
    text = re.sub(r"[^A-Za-z0-9_]+", "_", "".join(map(_in_ascii, name)))[:_LONGEST_NAME]
    if text != name:
        text = text.strip("_")
    if not text or text[0].isdigit():
        text = f"n{text}"
    return f"{text}_" if _RESERVED.fullmatch(text) or text in taken else text


def _in_ascii(character: str) -> str:
    """Spell out a Greek letter, and drop an accent."""
    plain = unicodedata.normalize("NFKD", character)[0]
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(plain, ""))
    if greek is None:
        return plain
    word = greek[2].replace("LAMDA", "LAMBDA")
    return word.lower() if greek[1] == "SMALL" else word.title()


def in_comment(text: str) -> str:
    """Keep only characters that cannot end a comment, join lines or make a trigraph."""
    return re.sub(r"[^A-Za-z0-9_ ,:()\[\]<=>@+-]", ".", text)
