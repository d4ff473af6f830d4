"""How the cost of one awkward message grows with its size, through a whole P-CSCF on the fake network.

    .venv/bin/python -m bench.readers [WORD]      only the shapes whose name holds WORD

Each line gives processor milliseconds at doubling sizes, and the growth from the last size but two to the last, per
doubling: 2 is linear and 4 quadratic. Of the header shapes, the dearest header and direction is shown.
The status is 1 if a datagram costs over 20 ms, or a cost above 4 ms grows by more than 3.
"""

import contextlib
import gc
import sys
import time

from ims_stack import memo
from ims_stack.diameter import base, rx
from ims_stack.diameter.message import encode
from ims_stack.sip.parser import ParseError, parse
from tests.fuzz.nodes import watched_network
from tests.pcscf.rig import CORE_ROUTE, CORE_SDP, UE_SDP, Rig

SIZES = (1875, 3750, 7500, 15000, 30000, 60000)
AVP_SIZES = tuple(2**power - 512 for power in range(15, 21))
BUDGET_MS = 20
ALICE = "<sip:alice@ims.test>"

HEADERS = {
    "Via": "SIP/2.0/UDP 10.0.0.1;branch=z9hG4bKb",
    "From": f"{ALICE};tag=caller",
    "To": ALICE,
    "Contact": "<sip:alice@127.0.0.2:5070>",
    "Route": "<sip:127.0.0.1:5060;lr>",
    "Record-Route": CORE_ROUTE,
    "Service-Route": CORE_ROUTE,
    "P-Associated-URI": ALICE,
    "P-Preferred-Identity": ALICE,
    "P-Access-Network-Info": "a;network-provided",
    "Feature-Caps": "*;+g.3gpp.priority-share",
    "Priority-Share": "allowed",
    "Resource-Priority": "mcpttp.1",
    "Accept-Contact": "*;+g.3gpp.icsi-ref",
    "Require": "a",
    "Proxy-Require": "a",
    "Authorization": "Digest integrity-protected=yes",
    "Session-Expires": "90",
    "Content-Type": "multipart/mixed;boundary=b",
}


def fill(unit, size):
    return unit * (size // len(unit))


def fill_distinct(pattern, size):
    return "".join(pattern.format(number) for number in range(size // len(pattern.format(9999))))


VALUES = {
    "many items": lambda value, size: value + fill("," + value, size),
    "many tiny items": lambda value, size: value + fill(",a", size),
    "many addresses": lambda value, size: value + fill_distinct(",<sip:{}>", size),
    "up to 1000 items": lambda value, size: value + f",{value.partition(';')[0]}" * (size // 60),
    "up to 1000 IPv6 addresses": lambda value, size: value + "".join(f",<sip:[::{n}]>" for n in range(size // 60)),
    "up to 1000 parameters": lambda value, size: value + ';a="\\b"' * (size // 60),
    "many empty items": lambda value, size: value + fill(", ", size),
    "many parameters": lambda value, size: value + fill(";a", size),
    "many parameters, then junk": lambda value, size: value + fill(";a=b", size) + '"',
    "many URI parameters": lambda value, size: f"<sip:a{fill_distinct(';{}', size)}>",
    "many escapes": lambda value, size: f"<sip:{fill('%41', size)}@a>",
    "many quoted pairs": lambda value, size: value + ';a="' + fill("\\a", size) + '"',
    "many quoted strings": lambda value, size: value + ";a=" + fill('""', size) + ",a",
    "long fold": lambda value, size: value + fill("\r\n ", size) + ";a",
    "long blank": lambda value, size: value + ";" + fill(" ", size) + "?",
    "long token": lambda value, size: fill("a", size) + "<",
    "unclosed quote": lambda value, size: value + ';a="' + fill('\\";a=', size),
    "unclosed brackets": lambda value, size: value + "," + fill("<", size),
}


def nested(size):
    body = fill("\r\n--", size)
    for level in range(7):
        body = f"--{level}\r\nContent-Type: multipart/mixed;boundary={level - 1}\r\n\r\n{body}\r\n--{level}--"
    return "multipart/mixed;boundary=6", body.replace("multipart/mixed;boundary=-1", "text/plain")


def many_streams(size):
    return "v=0\r\nc=IN IP6 ::2\r\n" + ("m=audio 4000 RTP/AVP 0\r\n" + fill("a=\n", size // 32 - 24)) * 32


MIXED, SDP = "multipart/mixed;boundary=b", "application/sdp"
BODIES = {
    "deep multipart": nested,
    "wide multipart": lambda size: (MIXED, fill("--b\n", size)),
    "false boundaries": lambda size: (MIXED, "--b\n" + fill("--bb\n", size)),
    "many part headers": lambda size: (MIXED, "--b\n" + fill("a\n", size)),
    "many part parameters": lambda size: (MIXED, f"--b\nContent-Type: {MIXED}{fill(';a', size)}\n\n--b\n"),
    "many SDP attributes": lambda size: (SDP, UE_SDP + fill("a=\n", size)),
    "many SDP blank lines": lambda size: (SDP, UE_SDP + fill("\n", size) + "a=b"),
    "many SDP addresses": lambda size: (SDP, UE_SDP + fill_distinct("c=IN IP6 ::{}\n", size)),
    "many SDP streams": lambda size: (SDP, many_streams(size)),
    "long SDP blank": lambda size: (SDP, UE_SDP + f"m=audio 1 a{fill(' ', size)}\ra"),
}
LINES = {
    "many headers": lambda size: fill("a:\r\n", size),
    "many bad lines": lambda size: fill("a\n", size),
    "many Vias": lambda size: fill("v:a\r\n", size),
    "250 long headers": lambda size: f"Record-Route: <sip:a{fill(';a', size // 250 - 24)}>\r\n" * 240,
    "250 headers of items": lambda size: f"Record-Route: {fill('<sip:a>,', size // 250 - 16)}\r\n" * 240,
}
WAYS = ("INVITE from the UE", "INVITE from the core", "REGISTER", "200 to INVITE", "200 to REGISTER")


def timed(action, *args):
    memo.forget_all()  # A sender can always choose what is not in the caches.
    began = time.process_time()
    action(*args)
    return (time.process_time() - began) * 1000


def sip_cost(way, headers=(), lines="", body=(SDP, UE_SDP)):
    """The dearer of the awkward message and the ordinary answer to it, which is when its SDP is used."""
    with watched_network() as net:
        rig = Rig(net)
        method = "REGISTER" if "REGISTER" in way else "INVITE"
        sender, receiver = (rig.ue, rig.core) if way in (WAYS[0], WAYS[2]) else (rig.core, rig.ue)
        fields = {name: HEADERS[name] for name in ("Via", "From", "To", "Contact")}
        fields |= {"Call-ID": "c", "CSeq": f"1 {method}", "Content-Type": body[0]}
        start = f"{method} sip:alice@127.0.0.2:5070 SIP/2.0"
        if way.startswith("200"):
            asked = rig.originate().received if method == "INVITE" else rig.ask_to_register()
            start = "SIP/2.0 200 OK\r\nVia: " + asked.first("via")
            fields |= {"Call-ID": asked.call_id, "From": asked.get("from"), "To": f"{ALICE};tag=callee"}
        head = "".join(f"{name}: {value}\r\n" for name, value in (fields | dict(headers)).items())
        arrived = []
        receiver.datagramReceived = lambda data, source: arrived.append(data)
        sender.datagramReceived = lambda data, source: None
        cost = timed(sender.send, f"{start}\r\n{head}{lines}\r\n{body[1]}".encode())
        if arrived and arrived[0].startswith(method.encode()):
            with contextlib.suppress(ParseError):
                request = parse(arrived[0])
                cost = max(cost, timed(receiver.send, request.reply(180).to_bytes()))  # It lacks the routes.
                ok = request.reply(200, headers=[("Record-Route", each) for each in request.get_all("record-route")])
                ok.set_body(SDP, (many_streams(800) if body[1].count("m=") > 9 else CORE_SDP).encode())
                cost = max(cost, timed(receiver.send, ok.to_bytes()))
        net.wait(rig.node.stop())
        rig.pcrf.stop()
    return cost


def deep_avps(size):
    data = bytes(size - 4000)
    for _ in range(500):
        data = base.PROXY_INFO.group(data)
    return data


AVPS = {
    "deep AVPs": deep_avps,
    "wide AVPs": lambda size: fill(base.PROXY_INFO.group(), size),
    "wide grouped AVPs": lambda size: fill(rx.FLOWS.group(rx.MEDIA_COMPONENT_NUMBER.u32(1)), size),
}


def diameter_cost(avps):
    """An RAR for a call in progress."""
    with watched_network() as net:
        rig = Rig(net)
        rig.call()
        origin = base.ORIGIN_HOST.text("pcrf.test") + base.ORIGIN_REALM.text("core.test")
        head = base.SESSION_ID.text(next(iter(rig.pcrf.sessions))) + origin + rx.SPECIFIC_ACTION.u32(2)
        pipe = next(pipe for pipe in net.pipes if pipe.connector is None)
        pipe.write(encode(0xC0, base.RE_AUTH, base.RX, 1, 1, head + avps))
        pipe.protocol.dataReceived = lambda data: None
        cost = timed(net.run)
        net.wait(rig.node.stop())
        rig.pcrf.stop()
    return cost


def shapes():
    """The name and sizes of each shape, and its variants as functions from size to cost."""
    for name, make in VALUES.items():
        yield (
            name,
            SIZES,
            {
                f"{header}, {way}": lambda size, w=way, h=header, m=make: sip_cost(w, {h: m(HEADERS[h], size)})
                for header in HEADERS
                for way in WAYS
            },
        )
    for name, make in LINES.items():
        yield name, SIZES, {way: lambda size, w=way, m=make: sip_cost(w, lines=m(size)) for way in WAYS}
    for name, make in BODIES.items():
        yield name, SIZES, {way: lambda size, w=way, m=make: sip_cost(w, body=m(size)) for way in WAYS}
    for name, make in AVPS.items():
        yield name, AVP_SIZES, {"RAR of up to 1 MiB": lambda size, m=make: diameter_cost(m(size))}


def main(word=""):
    gc.disable()  # A collection of the rig's own garbage would be charged to whichever message met it.
    print(f"{'bytes of a SIP message':28}" + "".join(f"{size:8}" for size in SIZES) + "  growth")
    failed = False
    for name, sizes, variants in shapes():
        if word not in name:
            continue
        # A limit can make the largest size the cheapest, so the variants are ranked at two sizes.
        ranked = sorted(variants, key=lambda each: variants[each](sizes[1]) + variants[each](sizes[-1]))
        rows = {each: [min(variants[each](size) for _ in range(3)) for size in sizes] for each in ranked[-2:]}
        worst = max(rows, key=lambda each: max(rows[each]))
        costs = rows[worst]
        growth = (costs[-1] / costs[-3]) ** 0.5
        bad = (sizes is SIZES and max(costs) > BUDGET_MS) or (growth > 3 and costs[-1] > 4)
        failed = failed or bad
        cells = "".join(f"{cost:8.1f}" for cost in costs)
        print(f"{name:28}{cells}{growth:8.1f}  {worst}{'  TOO DEAR' * bad}", flush=True)
        gc.collect()
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:2]))
