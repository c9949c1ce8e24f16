"""What headings mean, in the languages that meter exports come in."""

import re
import unicodedata
from functools import lru_cache

from dkernel.readers import units


def _set(text: str) -> tuple[str, ...]:
    return tuple(text.split())


TIME = _set(
    "time timestamp datetime date ds ts dt t epoch unix utc day start end zeit zeitstempel zeitpunkt datum uhrzeit "
    "horodate horodatage heure jour fecha hora data ora tijd tijdstip tid dato tidspunkt aika czas yyyymmdd"
)
START = _set("start starting begin beginning from von ab beginn debut desde inicio dal inizio van fra fran alku od")
END = _set("end ending ended to until he bis ende endzeit fin hasta fim fine tot eind til till slut slutt loppu")
ENDING_BY_CUSTOM = _set("settlementdate horodate")  # AEMO's and Enedis's
NOT_THE_READING = _set("created updated modified published inserted exported received version origin revision revised")
ISSUED = _set("issue issued issuance run init initial initialization reference ref origin cutoff vintage made base")
LEAD = _set("lead horizon step fhr fxx leadtime ahead")
CALENDAR = (
    _set("year yr yyyy jahr annee ano anno jaar ar"),
    _set("month mo mm monat mois mes mese maand maned"),
    _set("day dd dy tag jour dia giorno dag"),
)
HOUR = _set("hour hr hh he hourending stunde heure hora ora uur godzina")
MINUTE = _set("minute min minuto minuut")
PERIOD = _set("period sp slot interval halfhour hh quarter periode periodo viertelstunde")

METER = _set(  # The most specific come first.
    "mpan mprn nmi ean cups pod prm pdl icp esiid zahlpunkt zaehlpunkt messlokation marktlokation malo malepunkt "
    "meteringpoint servicepoint meter zahler zaehler compteur contador contatore maler matare unique lcl id series "
    "variable household house home site building customer kunde client cliente klant consumer account device "
    "sensor serial station stn feeder substation zone region area name"
)
_ID = _set("id ids no nr num number nummer numero code ref name key serial serialnumber identifiant identifier n de du")
CHANNEL = _set("register channel kanal category type direction richtung richting flow suffix obis commodity")
TIME_OF_USE = _set("day night peak offpeak dag nacht jour nuit tag ht nt")
UNIT = _set("unit units uom einheit unite unidad unita eenheid enhet enhed")

VALUE = _set(
    "load value values y consumption usage use energy demand power reading readings quantity volume import imported "
    "delivered verbrauch wert messwert werte bezug last lastgang leistung energie menge consommation valeur puissance "
    "consumo valor valore energia potencia prelievo verbruik afname waarde forbruk forbrug forbrukning volum mengde "
    "kulutus zuzycie electricity levering"
)
_FILLER = _set("active real electricity electric meter timed interval read per half hour hourly hh in en total data")
EXPORT = _set(
    "export exported generation generated injection injectie einspeisung production produksjon vertida returned "
    "teruglevering surplus"
)
TEMPERATURE = _set("temperature temp temperatur temperatura temperatuur")
OTHER_COMMODITY = _set("gas gaz erdgas water wasser eau therms")
LATITUDE, LONGITUDE = _set("latitude latitud lat geogr breite"), _set("longitude longitud lon long lng geogr laenge")
CUMULATIVE = _set("cumulative zahlerstand zaehlerstand meterstand malerstand totaliser totalizer")
ASIDE = _set(
    "cost costs price rate tariff charge tax vat eur gbp usd chf pence kosten preis betrag cout prix coste costo "
    "precio importe prezzo prijs pris status quality flag flags validation validated estimated qualitat qualite "
    "calidad kvalitet kwaliteit validatiestatus metodo note notes comment comments remark bemerkung omschrijving "
    "duration length dauer forecast prognose prevision temperature temp temperatur humidity voltage postcode zip "
    "capacity latitude longitude weekday holiday dst rrp co"
)
TOTAL = _set("total totals sum subtotal summe gesamt gesamtsumme somme suma totale totaal totalt average mean min max")


@lru_cache(2**17)
def tokens(name: str) -> tuple[str, ...]:
    """The words of a heading, without case, accents or digits."""
    plain = "".join(char for char in unicodedata.normalize("NFKD", name) if not unicodedata.combining(char))
    return tuple(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold()))


def mentions(name: str, vocabulary: tuple[str, ...]) -> bool:
    """Whether a heading has one of these words, or a long one as part of a compound."""
    return _has_word(tokens(name), vocabulary)


@lru_cache(4096)  # The thousands of headings of a wide table mostly differ only in their digits.
def _has_word(words: tuple[str, ...], vocabulary: tuple[str, ...]) -> bool:
    joined = "".join(words)
    return any(word in words or word == joined or (len(word) > 7 and word in joined) for word in vocabulary)


def only(name: str, vocabulary: tuple[str, ...]) -> bool:
    """Whether a heading has nothing but these words, leaving aside what is in brackets."""
    bare = re.sub(r"[(\[].*?[)\]]", "", name)
    return bool(tokens(bare)) and not re.search(r"\d", bare) and all(word in vocabulary for word in tokens(bare))


def meter_rank(name: str, holds_text: bool = False) -> int | None:
    """How surely a heading is that of meter ids: 0 for most surely, None for not at all."""
    joined = "".join(tokens(name))
    if not re.search(r"\d", name):  # "meter 1" heads the readings of one meter.
        for rank, word in enumerate(METER):
            if word in joined and all(part in ("", *_ID) for part in joined.split(word, 1)):
                return rank
    is_id = joined.endswith(("id", "nummer", "number")) or mentions(name, METER)
    return len(METER) if holds_text and is_id and not mentions(name, CHANNEL + ASIDE + TIME) else None


def stated_id(facts: dict[str, str]) -> str | None:
    """The meter that the lines above a header name, by their words or else by the look of a meter's number.

    An account or a customer may have several meters.
    """
    ranks = {key: meter_rank(key) for key in facts}
    if sure := {key: rank for key, rank in ranks.items() if rank is not None and rank < METER.index("unique")}:
        return facts[min(sure, key=sure.__getitem__)]
    unknown = (key for key in facts if not mentions(key, METER + ASIDE + TOTAL + NOT_THE_READING + TIME + START + END))
    return next(
        (facts[key] for key in unknown if re.fullmatch(r"[A-Z]{2}[\dA-Z]*\d{8}[\dA-Z]{4,}|\d{15,}", facts[key])), None
    )


def place_name(latitude: float, longitude: float) -> str:
    """What a site is called that has only its coordinates, such as 51.5N0.25W."""
    east = (float(longitude) + 180) % 360 - 180
    north, east = round(float(latitude), 4), round(east, 4)
    return f"{abs(north):.7g}{'NS'[north < 0]}{abs(east):.7g}{'EW'[east < 0]}"


def is_export(name: str) -> bool:
    """Whether a heading speaks of energy sent to the grid, in words or by its OBIS code."""
    return mentions(name, EXPORT) or re.search(r"\b2\.(?:8|9|29)\.\d\b", name) is not None


def is_plain_export(name: str) -> bool:
    """Whether a heading speaks of exports and of nothing else, unlike a site called Export House."""
    known = EXPORT + VALUE + _FILLER + TIME_OF_USE + ("grid", "to", "solar")
    bare = re.sub(r"[(\[].*?[)\]]", "", name)
    return is_export(name) and all(
        len(word) <= 2 or word in known or is_export(word) or units.unit_in(word) for word in tokens(bare)
    )


def is_tariff(name: str) -> bool:
    """Whether a heading names a time of use: in words, as T1, or by its OBIS code."""
    return mentions(name, TIME_OF_USE) or re.search(r"(?<![^\W_])T[1-4](?!\d)|\b1\.8\.[1-4]\b", name) is not None


def is_value(name: str) -> bool:
    """Whether a heading speaks of load."""
    if re.search(r"\b1\.(?:8|9|29)\.\d\b", name):  # OBIS
        return True
    return bool(units.unit_in(name)) or mentions(name, VALUE) or "".join(tokens(name)).endswith(("demand", "load"))


def is_generic(name: str) -> bool:
    """Whether a heading or a file's name says only what is measured, and not whose it is."""
    if units.unit_in(name):
        name = re.sub(r"(?i)(?<![a-z])[kmg]?wh?(?![a-z])(?: (?:15|30|60)\b)?", " value ", name)
    return not name or (only(name, VALUE + _FILLER) and (is_value(name) or tokens(name) == ("data",)))
