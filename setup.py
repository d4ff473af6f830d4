"""Compiles the P-CSCF's call path with mypyc when a wheel is built. Everything else is in setup.cfg.

The modules work the same uncompiled. They are left so in an editable install, with PRIOSHARE_COMPILE=0, and
wherever compiling fails, as it does with no C compiler. With PRIOSHARE_COMPILE=1 a failure fails the build.
"""

import os
import shutil
import sys
import sysconfig

from setuptools import setup
from setuptools.command.build_ext import build_ext

# Their constants are marked Final, which spares compiled code a look-up at each use.
# A class in these modules cannot be patched, nor have a subclass elsewhere unless it says so with `mypyc_attr`.
CALL_PATH = {
    "ims_stack": "address events memo sdp service squeeze timers trust",
    "ims_stack/diameter": "avp base client exchange message node peer results rx",
    "ims_stack/sip": "body client_transaction fields finished flow grammar layout message outgoing parser "
    "priority proxy server_transaction service_id sharing stack tokens transport udp uri",
    "pcscf": "authoriser bindings call context core crossing dialog exchange media n5_session negotiation overload "
    "overload_control overload_glance packing policy_session registration router rx_session screening "
    "session_table sharing subscription terms usage",
    "prioshare": "log_lines pacing",
}
CHOICE = os.environ.get("PRIOSHARE_COMPILE", "")


def carry_on(cause: object) -> None:
    if CHOICE == "1":
        raise SystemExit(f"Prioshare could not be compiled: {cause}")
    print(f"Prioshare is left uncompiled, and will use more CPU: {cause}", file=sys.stderr)


def extensions() -> list:
    if CHOICE == "0" or "bdist_wheel" not in sys.argv:
        return []
    compiler = (os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc").split()[0]
    if shutil.which(compiler) is None:
        carry_on(f"there is no {compiler}")
        return []
    paths = [f"{folder}/{name}.py" for folder, names in CALL_PATH.items() for name in names.split()]
    # The dependencies are not installed while a wheel is built, so their types are left out everywhere.
    flags = ["--config-file=", "--no-site-packages", "--ignore-missing-imports", "--follow-imports=silent"]
    try:
        from mypyc.build import mypycify

        modules = mypycify([*flags, *paths], opt_level="2", debug_level="0", group_name="prioshare")
    except (Exception, SystemExit) as error:
        carry_on(f"mypyc failed ({error})")
        return []
    for module in modules if os.name == "posix" else ():
        # Otherwise each call from one of our functions to another goes through the linker's table.
        module.extra_compile_args.append("-fvisibility=hidden")
    return modules


class AllOrNothing(build_ext):
    """The compiled modules share one library, so none may be left if any fails."""

    def run(self) -> None:
        try:
            super().run()
        except Exception as error:
            carry_on(error)
            for output in filter(os.path.exists, self.get_outputs()):
                os.remove(output)
            self.extensions = []


setup(ext_modules=extensions(), cmdclass={"build_ext": AllOrNothing})
