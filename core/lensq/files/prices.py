"""Takes the currency off prices as people write them, such as `$12.50`, `199 kr` and `19.00 USD`.

Only a known sign or code is taken off, so that `SKU-123` and `3 for 10` stay what they are: no numbers.
"""

import re
from functools import cache

import pyarrow.compute as pc

from lensq.files.table import Cells

# ISO 4217, with the two that the euro replaced last.
_CODES = """
    AED AFN ALL AMD AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BRL BSD BTN BWP BYN BZD CAD CDF
    CHF CLP CNY COP CRC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD FKP GBP GEL GHS GIP GMD GNF GTQ GYD
    HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR
    LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN
    PGK PHP PKR PLN PYG QAR RON RSD RUB RWF SAR SBD SCR SDG SEK SGD SHP SLE SOS SRD SSP STN SYP SZL THB TJS
    TMT TND TOP TRY TTD TWD TZS UAH UGX USD UYU UZS VES VND VUV WST XAF XCD XCG XOF XPF YER ZAR ZMW ZWG
"""
# The signs and words that stand for one currency, or for one of several.
_SIGNS = {
    "USD CAD AUD NZD MXN CLP COP ARS UYU SGD HKD TWD": "$",
    "SEK NOK DKK ISK": "kr",
    "JPY CNY": "¥ ￥",
    "INR PKR LKR NPR": "rs ₨",
    "AUD": "a$ au$",
    "BDT": "৳ tk",
    "BGN": "лв",
    "BRL": "r$",
    "CAD": "c$ ca$",
    "CHF": "fr sfr",
    "CNY": "元 rmb",
    "CZK": "kč",
    "EUR": "€ euro euros",
    "GBP": "£",
    "HKD": "hk$",
    "HUF": "ft",
    "IDR": "rp",
    "ILS": "₪",
    "INR": "₹",
    "JPY": "円",
    "KES": "ksh",
    "KRW": "₩ 원",
    "MXN": "mx$",
    "MYR": "rm",
    "NGN": "₦",
    "NZD": "nz$",
    "PEN": "s/",
    "PHP": "₱",
    "PLN": "zł",
    "RON": "lei",
    "RSD": "din",
    "RUB": "₽ руб р",
    "SGD": "s$",
    "THB": "฿",
    "TRY": "₺ tl",
    "UAH": "₴ грн",
    "USD": "us$",
    "VND": "₫ đ",
    "ZAR": "r",
}
_MEANINGS = {code.lower(): frozenset([code]) for code in _CODES.split()} | {
    sign: frozenset(codes.split()) for codes, signs in _SIGNS.items() for sign in signs.split()
}
CURRENCY = rf"(?i:(?:[a-z]{{1,3}} ?)?\p{{Sc}}|(?:{'|'.join(map(re.escape, _MEANINGS))})\.?)"
_GAP = r"[\s\p{Zs}]*"
_PRICE = (
    rf"^{_GAP}(?P<minus>[-−(]?)(?P<before>{CURRENCY}|){_GAP}"
    r"(?P<amount>[-−+]?[.,]?\d(?:[\d.,'’\p{Zs}]*\d)?)(?P<round>[.,:][-–—]{1,2}|)"
    rf"{_GAP}(?P<after>{CURRENCY}|)(?P<close>\)?){_GAP}$"
)


def split_prices(cells: Cells) -> tuple[Cells, Cells]:
    """Each cell's amount, and its currency as written. A cell that is no price stays, and has none."""
    minus, before, amount, dash, after, close = (
        part.fill_null("") for part in pc.extract_regex(cells, _PRICE).flatten()
    )
    # In `$10 CAD`, the code says more than the sign.
    currencies = pc.if_else(pc.equal(after, ""), before, after)
    priced = pc.and_(
        pc.or_(pc.not_equal(currencies, ""), pc.not_equal(dash, "")),
        # Accountants put a negative amount in brackets.
        pc.equal(pc.equal(minus, "("), pc.equal(close, ")")),
    )
    signed = pc.binary_join_element_wise(pc.if_else(pc.equal(minus, ""), "", "-"), amount, "")
    return pc.if_else(priced, signed, cells), pc.if_else(priced, currencies, "")


@cache
def codes_of(currency: str) -> frozenset[str]:
    """The codes that a currency as it is written may stand for. An unknown sign stands for itself."""
    return _MEANINGS.get(sign := currency.lower().replace(" ", "").rstrip("."), frozenset([sign]))
