"""The settings with which the lab runs its MRFC and MRFPs."""

from __future__ import annotations

from ims_stack.address import Address
from ims_stack.sip.settings import Listen
from ims_stack.trust import Source
from mrf.mrfc.settings import KnownMrfp, MrfcSettings
from mrf.mrfp.settings import MrfpSettings
from prioshare.addresses import reachable

MRFPS = ("mrfp1", "mrfp2")


def for_mrfc(settings: MrfcSettings, scscf: Address, *, customary: bool) -> MrfcSettings:
    """It listens beside the S-CSCF and trusts only that, unless the settings say otherwise."""
    host = reachable(scscf).host
    sip, h248 = (settings.listen[0].address.port, settings.h248.port) if customary else (0, 0)
    wiring = {
        "listen": (Listen("udp", Address(host, sip)),),
        "h248": Address(host, h248),
        "trusted": (Source.parse(str(reachable(scscf))),),
    }
    wired = settings.model_copy(update={key: wiring[key] for key in wiring.keys() - settings.model_fields_set})
    ours = KnownMrfp(address=Source.parse(reachable(wired.h248).host))
    return wired.model_copy(update={"mrfps": (*settings.mrfps, ours)})


def for_mrfp(settings: MrfpSettings, mrfc: MrfcSettings, h248: Address) -> MrfpSettings:
    """Both MRFPs draw on one range of media ports, as each passes over the ports that are taken."""
    h248 = reachable(h248)
    return settings.model_copy(update={"listen": Address(h248.host, 0), "mrfc": h248, "transport": mrfc.h248_transport})
