"""The `info` command."""

import argparse

from jaxdelay.cli import console
from jaxdelay.cli.options import Commands, add_command, add_device_options
from jaxdelay.devices import find_device


def register(commands: Commands) -> None:
    """Add the command."""
    add_device_options(add_command(commands, "info", "show the installed versions and the devices", _run))


def _run(args: argparse.Namespace) -> None:
    import jax

    from jaxdelay.sweep.versions import installed_versions

    chosen = find_device(args.device)
    found = dict.fromkeys([*jax.local_devices(), *jax.local_devices(backend=chosen.platform)])
    devices = [{"name": str(device), "platform": device.platform, "kind": device.device_kind} for device in found]
    versions = installed_versions()
    if args.json:
        console.print_json(
            {"versions": versions, "devices": devices, "device": str(chosen), "precision": args.precision}
        )
        return
    console.say("Versions")
    console.table((package, version or "not installed") for package, version in versions.items())
    console.say("Devices")
    console.table((device["name"], device["kind"]) for device in devices)
    console.say(f"Commands compute on {chosen}, in {args.precision}.")
