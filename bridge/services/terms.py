"""What requests and events are both spoken of in: JSON, places within it, and whom they are about."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

Json = dict[str, Any]
Place = tuple[str | int, ...]
Violation = tuple[Place, str]


class Scope(StrEnum):
    """Whom a subscription covers, which decides what its events may leave out."""

    UNKNOWN = ""
    MANY = "many"
    UE = "ue"
    SESSION = "session"

    __hash__ = str.__hash__  # an enumeration's own is written in Python


@dataclass(frozen=True)
class Target:
    scope: Scope = Scope.UNKNOWN
    supi: str | None = None
    gpsi: str | None = None


# TS 29.510 §6.1.6.3.3, Release 19.
NF_TYPES = (
    *("NRF", "UDM", "AMF", "SMF", "AUSF", "NEF", "PCF", "SMSF", "NSSF", "UDR", "LMF", "GMLC", "5G_EIR"),
    *("SEPP", "UPF", "N3IWF", "AF", "UDSF", "BSF", "CHF", "NWDAF", "PCSCF", "CBCF", "HSS", "UCMF", "SOR_AF"),
    *("SPAF", "MME", "SCSAS", "SCEF", "SCP", "NSSAAF", "ICSCF", "SCSCF", "DRA", "IMS_AS", "AANF", "5G_DDNMF"),
    *("NSACF", "MFAF", "EASDF", "DCCF", "MB_SMF", "TSCTSF", "ADRF", "GBA_BSF", "CEF", "MB_UPF", "NSWOF"),
    *("PKMF", "MNPF", "SMS_GMSC", "SMS_IWMSC", "MBSF", "MBSTF", "PANF", "IP_SM_GW", "SMS_ROUTER", "DCSF"),
    *("MRF", "MRFP", "MF", "SLPKMF", "RH", "EIF", "AIOTF", "ADM"),
)
