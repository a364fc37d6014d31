"""What a column's name says: the quantity that it measures, its unit and its height."""

import enum
import functools
import re
import unicodedata
from typing import NamedTuple

from wx_jax.meteo import units
from wx_jax.meteo.variables import DIRECTION, SPEED, STANDARD, U, V

_CAPACITY = re.compile(r"((installed|rated|nominal|available|plant) ?)?capacity( ([kmg]?w)p?)?")

# For each variable, the names that mean it wherever they stand, and those that do when alone.
_STEMS = {
    DIRECTION: (
        "wind ?(from ?)?(direction|dir|bearing|vane)|wdir|wd|vane|windrichtung|windrichting"
        "|direction (du )?vent|direccion (del )?viento|vento direcao|direcao (do )?vento"
        "|vind ?(retning|riktning)|direzione (del )?vento|kierunek wiatru|tuulen suunta"
        "|dir (del |du |do )?(viento|vento?)|smer vetru|направление ветра|風向|风向",
        "direction|dir|dd|drct|wind deg|wddir",
    ),
    U: ("wind u|u ?wind|ugrd|eastward wind|x wind|u component of wind", "u|uas"),
    V: ("wind v|v ?wind|vgrd|northward wind|y wind|v component of wind", "v|vas"),
    SPEED: (
        "wind ?(speed|spd|velocity|vel)|wspd|ws|wind ?sp|wd ?spd|vindhastighet"
        "|anem(o|ometer)?|windgeschwindigkeit|windsnelheid"
        "|vitesse (du )?vent|velocidad (del )?viento|vento velocidade"
        "|velocidade (do )?vento|(wind ?)?gusts?|(vento )?rajada"
        "|vind ?(hastighed|styrke|fart)|middelvind|velocita (del )?vento|predkosc wiatru"
        "|tuulen nopeus|rychlost vetru|(vel|vit) (del |du |do )?(viento|vento?)|wind ?geschw"
        "|скорость ветра|(平均)?(風速|风速)",
        "speed|spd|wind|wsp|ff|si|sfcwind|wdsp|awnd|vento?|viento|vind",
    ),
    "temperature": (
        "(air|amb|ambient|outdoor|outside|ext|dry ?bulb) ?temp(erature)?|air ?t|t ?air"
        "|lufttemperatur"
        "|temperatura do ar( bulbo seco)?|dew ?point( temp(erature)?)?"
        "|luchttemperatuur|lufttemperatuur|ilman lampotila|температура( воздуха)?|気温|气温",
        "temp(erature?|eratuur|eratura)?|tmp|ta|tas|t(?= 2 m)|(?<=2 )t",
    ),
    "humidity": (
        "rel(ative)? ?hum(idity)?|relh|rhum|luftfeuchte|luftfeuchtigkeit|umidade relativa( do ar)?"
        "|rel(ative)? (luft)?feuchte|humidite relative|humedad( relativa)?|umidita( relativa)?"
        "|(relatieve )?(lucht)?vochtigheid|(relativ )?luftfuktighet|влажность|(相対)?湿度",
        "rh|humid(ity|ite)?|hum|hurs|r(?= 2)",
    ),
    "pressure": (
        "(air|baro(metric)?|atm(ospheric)?|(mean ?)?sea ?level|surface|station) ?press(ure)?"
        "( at( mean)? sea level)?|pressure ?(reduced to )?msl|luftdruck|luchtdruk"
        "|pressao atmosferica( ao nivel da estacao)?|lufttrycke?t?|lufttrykk?"
        "|pression (au )?niveau (de la )?mer"
        "|pressione|presion|cisnienie|ilmanpaine|давление|気圧|气压",
        "press?(ure|ion)?|druck( auf meereshoehe)?|baro(meter)?|bp|m?slp|msl|prmsl|pmsl|psl|qnh|sp",
    ),
}
_FILLER = (
    "avg|ave|average|mean|at|out|horizontal|agl|height|above ?ground|hub|obs|observed|measured"
    r"|horaria|media|moyenne?|mittel|mittlere|wvt|true|(19|20)\d\d"
)
# A column with one of these words is not in the variable's unit, or is no level of it.
_OTHER_QUANTITY = re.compile(
    r"\b(std?|sd|stdd?ev|dev|deviation|sigma|var|variance|diff|difference|delta|err|error|bias"
    r"|flag|qc|quality|status|code|source|count|unit|units|time|ti|turbulence|shear|relative"
    r"|tendency|change|anomaly|sin|cos|factor|ratio|vertical|vert|tmx|tmn|spread|percentile"
    r"|dispersion|uncertainty|availability|standardabweichung|ecart)\b"
)
# One with these is in its unit, but is not the variable itself.
_RELATIVE = re.compile(
    r"\b(max|min|maximum|minimum|maxima|minima|peak|\w*gusts?|rajada|dew\w*|forecast|fcst|pred|predicted|nwp|lag"
    r"|gust\w+|\w*boee?n?|rafales?|rachas?|raffica|\w*stoot|vindkast|byvind|maxi\w+|int|internal|panel"
    r"|\w*spitze|puuska\w*|poryw\w*|порыв\w*|\w*(最大|瞬間|阵风)\w*|hi|high(est)?|lo|low(est)?"
    r"|previous|grass|soil|indoor|inside|dominant|wave|current|\d+ (hpa|mb))\b"
)
_VERTICAL = re.compile(r"\b([zw] wind|wind (speed )?z)\b")
_BRACKETS = re.compile(r"\s*[(\[]([^()\[\]]*)[)\]]")
_NESTED_REMARK = re.compile(r"\s*\([^()]*\)(?=\))")  # The inner pair of (° (gr)).
_GLUED = re.compile(
    r"(?i)((?:temp|tmp|airt|temperature)(?=[cfk](?![a-z]))|(?:speed|wind)(?=mph|kmp?h|kts?|knots|ms))"
)
_LOOSE_UNIT = re.compile(
    r"(?i)(?:^|[\s_,/-]+|(?<=\()|(?=[°º%]))(?:in[\s_])?"
    r"(k?m(?:[/_ ]|[_ ]per[_ ])(?:s|h)r?(?:-1)?|deg(?:rees?)?[_ ][cfk]"
    r"|(?-i:(?![Oo]f|OF))[°º]?[a-z]+|[°º%])(?![a-z\d])"
)
_HEIGHT = re.compile(r"\b(\d+(?:\.\d+)?) m(?=[nsewab]?\b)|\b([1-9]\d|[1-4]\d\d)\b(?!.* m\b)")
_FOREIGN_UNITS = ("g/kg", "kg/kg", "kgkg-1", "g/m3", "rpm", "v", "mv", "hz")
_ANGLE = re.compile(r"direction|\b(dir|wd|bearing|azimuth)\b")


# From Unicode's full-width forms and its ideographic space to ASCII.
_NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)} | {0x3000: ord(" ")}


class Match(enum.IntEnum):
    """How well a name stands for its variable. The lowest wins."""

    EXACT = 0
    PLAIN = 1  # Wind Speed, ws_avg.
    QUALIFIED = 2  # WindSpeed2, nacelle_ws.
    NONE = 3  # wind_gust, ws_max.


class Name(NamedTuple):
    bare: str  # The header without its unit.
    unit: str = ""
    kind: str = ""  # The standard variable whose unit it has.
    fit: Match = Match.NONE
    height: float | None = None  # Metres above the ground. 0 for pressure that is not reduced.


def narrow(text: str) -> str:
    """Returns `text` with plain digits, letters and brackets in place of full-width ones."""
    return text if text.isascii() else text.translate(_NARROW)


def words(header: str) -> str:
    """Returns a header as lower-case words and numbers without accents, a space apart."""
    text = unicodedata.normalize("NFKD", header.casefold())
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?", text))


@functools.lru_cache(maxsize=4096)
def parse(header: str) -> Name:
    """Returns what a header says: its quantity, unit and height, and how sure the match is."""
    header = narrow(header)
    plain = header.lower()
    if plain in STANDARD:
        return Name(plain, "", plain, Match.EXACT)
    text = _GLUED.sub(r"\1_", _NESTED_REMARK.sub("", header[:200]))
    for match in (*_BRACKETS.finditer(text), *_LOOSE_UNIT.finditer(text)):
        bare = (text[: match.start()] + text[match.end() :]).strip()
        name = _quantity(bare)
        if name.kind and units.conversion(match[1], STANDARD[name.kind].units):
            return name._replace(unit=match[1].strip())
    bare, unit = split_unit(header)
    if units.spelling(unit) in _FOREIGN_UNITS:
        return Name(bare, unit)
    name = _quantity(header)
    if name.kind:  # What is in its brackets is a remark.
        return name._replace(unit=unit if units.spelling(unit) in units.BEAUFORT else "")
    name = parse(bare) if bare != header else Name(bare)
    if not name.kind:
        return Name("power" if bare.lower() == "power" else bare, unit)
    return name._replace(unit=name.unit or unit, fit=max(name.fit, Match.PLAIN))


def unit_in(header: str) -> str:
    """Returns a standard variable's or a height's unit, from a header's brackets or its end."""
    loose = list(_LOOSE_UNIT.finditer(header))[1:]  # The first word is the name.
    found = [*_BRACKETS.finditer(header), *loose[-1:]]
    return next((m[1] for m in found if len(m[1]) > 1 and units.conversion(m[1])), "")


def split_unit(header: str) -> tuple[str, str]:
    """Returns a header's name and unit: `Power (kW)` is Power in kW. A height is no unit."""
    match = re.fullmatch(r"(.*\S)\s*[(\[]((?:[^\d()\[\]][^()\[\]]*)?)[)\]]", narrow(header[:200]))
    return (match[1], match[2].strip()) if match else (header, "")


def is_direction(name: object) -> bool:
    """Returns whether a name is that of an angle, which has to be averaged as a vector."""
    text = words(str(name))
    spread = _OTHER_QUANTITY.search(text.replace("relative", ""))
    return parse(str(name)).kind == DIRECTION or bool(_ANGLE.search(text) and not spread)


def is_relative(description: str) -> bool:
    """Returns whether a description is of a maximum, a gust or the like, not of a mean."""
    return bool(_RELATIVE.search(without_periods(words(description))))


def is_other_quantity(name: str) -> bool:
    """Returns whether a name is of a deviation, a flag, a vertical wind or the like."""
    return bool(_OTHER_QUANTITY.search(words(name)) or _VERTICAL.search(words(name)))


def without_periods(text: str) -> str:
    """Returns some `words` less any such as `10 min`, which is no minimum."""
    return re.sub(r"\b\d+ min(ute)?s?\b", "", text)


def _quantity(bare: str) -> Name:
    """What a header without its unit measures, at what height, and how well the name fits."""
    text = without_periods(words(bare[:200]))
    text = re.sub(r"(?<=[a-z]{2})(avg|mean|max|min|std)\b", r" \1", text)
    text = re.sub(r"(?<=[a-z]{2})(?=wind ?(sp|dir))|(?<=\d m)(?=above)", " ", text)
    for alone in (False, True):
        for kind, (stems_anywhere, stems_alone) in _STEMS.items():
            stems = stems_alone if alone else stems_anywhere
            stem = re.search(rf"\b(?:avg|mean)?(?:{stems})\b", text)
            if not stem:
                continue
            rest = f"{text[: stem.start()]} {text[stem.end() :]}"
            if _OTHER_QUANTITY.search(rest) or _VERTICAL.search(text):
                return Name(bare)
            height = _HEIGHT.search(rest)
            rest = _HEIGHT.sub("", _RELATIVE.sub("", rest))
            rest = re.sub(rf"\b({_FILLER})\b", "", rest).strip()
            # A name that must stand alone may still number its sensor, or letter it.
            sensor = r"\d?" if len(stem[0]) == 1 else r"\w?|north|south|east|west"
            if alone and not re.fullmatch(sensor, rest):
                continue
            metres = float(height[1] or height[2]) if height else None
            if kind == "pressure":
                metres = 0 if re.search(r"\b(surface|station|estacao|sp)", text) else None
            if _RELATIVE.search(text):
                fit = Match.NONE
            elif rest:
                fit = Match.QUALIFIED
            else:
                fit = Match.PLAIN
            return Name(bare, "", kind, fit, metres)
    return Name(bare)


def is_capacity(header: object) -> bool:
    """Returns whether a column's name, without a unit in brackets, is that of a capacity."""
    return bool(_CAPACITY.fullmatch(words(str(header))))


def capacity_unit(name: str) -> str:
    """Returns the unit that ends a name such as `capacity_mw`, or no text."""
    found = _CAPACITY.fullmatch(words(name))
    return (found and found[4]) or ""
