"""The arguments that several commands share, and what they turn into."""

from __future__ import annotations

import argparse
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import fields
from typing import Any, TypeAlias, TypeVar

import jaxdelay as jd
from jaxdelay.cli import console
from jaxdelay.compile_cache import compiling_quickly, keep_compiled_code
from jaxdelay.devices import DEVICES, PRECISIONS, computing_on, visible_gpus
from jaxdelay.errors import InputError
from jaxdelay.io.formats import FORMATS
from jaxdelay.network.delay import Delay
from jaxdelay.network.rules import Rules
from jaxdelay.progress import report
from jaxdelay.settings import parsing
from jaxdelay.settings.building import may_have_parts
from jaxdelay.settings.lookup import check_together, keywords_of, settings_in
from jaxdelay.settings.plant import is_empty, with_files_read, with_plants_nodes
from jaxdelay.settings.setting import Scope, Section, Setting
from jaxdelay.settings.table import EXCLUSIVE, SETTINGS

Commands: TypeAlias = "argparse._SubParsersAction[Any]"
NETWORK_HELP = "a file, - for standard input, a built-in such as karate, ring:50 or gnm:125,250, or empty"
_SMALL = 64
_HEAVY_SETTINGS = ("agent", "agents", "lag", "physical", "packet_loss", "sensor_noise", "objective", "evaluator")

T = TypeVar("T")

# A setting may share its name with another argument, as `latency` does with a reading rule.
_PREFIX = "setting_"


def add_command(
    commands: Commands, name: str, summary: str, run: Callable[[argparse.Namespace], None]
) -> argparse.ArgumentParser:
    """Add a command that `run` carries out, with `--json`."""
    parser = commands.add_parser(name, help=summary, description=f"{summary[0].upper()}{summary[1:]}.")
    parser.add_argument("--json", action="store_true", help="print one JSON object and nothing else")
    parser.set_defaults(run=run, command=name)
    return parser


def add_network_and_delay(parser: argparse.ArgumentParser) -> None:
    """NETWORK and `--tau`."""
    parser.add_argument("network", metavar="NETWORK", help=NETWORK_HELP)
    about = "the delay: 0.02, 20ms, or 50%% of the network's delay margin (default: the one that its file records)"
    parser.add_argument("--tau", type=parsed_by(Delay.parse), metavar="T", help=about)


def add_shared_options(parser: argparse.ArgumentParser, without: Collection[str] = ()) -> None:
    """What every command on networks takes: the plot, the model, the reading rules and the device."""
    parser.add_argument("--plot", metavar="FILE", help="draw the result as .png, .svg or .pdf")
    settings = [setting for setting in settings_in(Scope.OUTPUT, Scope.MODEL) if setting.name not in without]

    def fill(section: Section, group: argparse._ActionsContainer) -> None:
        add_flags(group, [setting for setting in settings if setting.section is section])

    fill(Section.OPTIONS, parser)
    fill(Section.SIGNALS, parser.add_argument_group(Section.SIGNALS.value))
    fill(Section.AGENTS, parser.add_argument_group(Section.AGENTS.value))
    fill(Section.LEADERS, parser.add_argument_group(Section.LEADERS.value))
    add_reading_options(parser)
    fill(Section.DEVICE, add_device_options(parser))


def add_device_options(parser: argparse.ArgumentParser) -> argparse._ArgumentGroup:
    """`--device` and `--precision`."""
    group = parser.add_argument_group(Section.DEVICE.value)
    group.add_argument("--device", choices=DEVICES, default="auto", help="default: a GPU if there is one")
    group.add_argument("--precision", choices=PRECISIONS, default="float64", help="default: float64")
    return group


@contextmanager
def computing(args: argparse.Namespace, stage: str, *, is_light: bool = False) -> Iterator[None]:
    """Start JAX as the arguments ask. Read and check input first: that fails faster without it."""
    report("starting JAX")
    keep_compiled_code()
    effort = compiling_quickly() if is_light and (args.device == "cpu" or not visible_gpus()) else nullcontext()
    with effort, computing_on(args.device, args.precision):
        report(stage)
        yield


def is_light_work(network: jd.Network, args: argparse.Namespace) -> bool:
    """Whether compiling would take most of the command's time: on a small network, with closed forms to go by."""
    settings = settings_for(network, args)
    if settings.get("method") == "exhaustive" or not settings.keys().isdisjoint(_HEAVY_SETTINGS):
        return False
    return network.n <= _SMALL and network.latency is None and network.link_loss is None and not network.directed


def load_network(source: str, args: argparse.Namespace) -> jd.Network:
    """Read a network, and tell what reading changed or assumed."""
    from jaxdelay.network.mark import check_saved_nodes, delay_for

    rules = reading_options(args)
    _read_the_plant(args, rules)
    given = given_settings(args)
    network = None
    if not is_empty(source):
        report(f"reading {source}")
        rules["allow_parts"] |= may_have_parts(args.command, given)
        network = jd.read_network(source, **rules)
        for line in network.notes:
            console.note(line)
    network = with_plants_nodes(network, given, rules)
    check_together(args.command, settings_for(network, args), lambda name: SETTINGS[name].flag)
    overruled = {*given, "agent"} if "agents" in given else given
    saved = network.saved_model or {}
    check_saved_nodes(network, {part: value for part, value in saved.items() if part not in overruled})
    if "tau" in args:
        delay_for(network, args.tau)  # refuses a missing delay before JAX starts
    return network.timed_in_seconds() if args.typed_units else network


def _read_the_plant(args: argparse.Namespace, rules: dict[str, Any]) -> None:
    """Put what its files hold in the place of their names, so that each is read once for all the networks."""
    sources = args.networks if "networks" in args else [args.network]
    read = with_files_read(given_settings(args), rules, console.note, alone=any(map(is_empty, sources)))
    vars(args).update({_PREFIX + name: value for name, value in read.items()})


def settings_for(network: jd.Network, args: argparse.Namespace) -> dict[str, Any]:
    """The settings whose flags were given, over those that the network's file records."""
    from jaxdelay.settings.lookup import over_saved

    return over_saved(given_settings(args), network.saved_model)


def model_keywords(network: jd.Network, args: argparse.Namespace) -> dict[str, Any]:
    """Those keywords of the model that the flags and the file set. What the file brings is told before the work."""
    from jaxdelay.network.mark import about_saved

    keywords = _keywords(network, args, Scope.OUTPUT, Scope.MODEL)
    if "physical" in keywords:
        tell(args, *keywords["physical"].notes)
    tell(args, about_saved(network, keywords, takes_delay="tau" in args and args.tau is None))
    return keywords


def tell(args: argparse.Namespace, *notes: str) -> None:
    """Print those notes that this command has not printed yet."""
    for note in notes:
        if note and note not in args.told:
            args.told.add(note)
            console.note(note)


def design_keywords(network: jd.Network, args: argparse.Namespace) -> dict[str, Any]:
    """The other keywords that the flags of a design verb set, for this network."""
    return _keywords(network, args, Scope.DESIGN, Scope.LISTED)


def _keywords(network: jd.Network, args: argparse.Namespace, *scopes: Scope) -> dict[str, Any]:
    settings = settings_for(network, args)
    return keywords_of(args.command, settings, network, reading_options(args), console.note, scopes)


def add_flags(group: argparse._ActionsContainer, settings: Iterable[Setting], required: str | None = None) -> None:
    """Add the flag of each setting. `required` names one that must be given."""
    exclusive_groups: dict[tuple[str, ...], argparse._ActionsContainer] = {}
    for setting in settings:
        container = group
        for names in EXCLUSIVE:
            if setting.name in names:
                if names not in exclusive_groups:
                    exclusive_groups[names] = group.add_mutually_exclusive_group()
                container = exclusive_groups[names]
        container.add_argument(
            setting.flag,
            dest=_PREFIX + setting.name,
            required=setting.name == required,
            **_as_argparse(setting),
        )


def given_settings(args: argparse.Namespace) -> dict[str, Any]:
    """The settings whose flags were given. For the others, the verb's own defaults serve."""
    values = {name: getattr(args, _PREFIX + name, None) for name in SETTINGS}
    return {name: value for name, value in values.items() if value is not None}


def parsed_by(parse: Callable[[str], T]) -> Callable[[str], T]:
    """An argument type that keeps the message of `parse`, which argparse would replace."""

    def convert(text: str) -> T:
        try:
            return parse(text)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return convert


def _as_argparse(setting: Setting) -> dict[str, Any]:
    kind = setting.kind
    about = setting.help.replace("%", "%%")  # argparse takes the help for a format
    if kind.sets is not None:
        return {"help": about, "action": "store_const", "const": kind.sets}
    return {
        "help": about,
        "action": kind.repeats or "store",
        "nargs": kind.words,
        "metavar": setting.usage.partition(" ")[2] or None,
        "choices": setting.choices,
        "type": None if kind.parse is None else parsed_by(kind.parse),
    }


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add one flag to each field of `Rules`, as one group."""
    group = parser.add_argument_group("reading the network")
    for rule in fields(Rules):
        flag = rule.name.replace("_", "-")
        argument = {"dest": rule.name, "action": "store_true" if rule.default is False else "store", **rule.metadata}
        if rule.default is True:
            flag = f"no-{flag}"
            argument["action"] = "store_false"
        if rule.name == "format":
            argument["help"] += f": {', '.join(FORMATS)}"
        group.add_argument(f"--{flag}", **argument)


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The keywords of `read_network` that the flags stand for."""
    return {rule.name: getattr(args, rule.name) for rule in fields(Rules)}


whole_number = parsed_by(parsing.whole_number)
positive_number = parsed_by(parsing.positive_number)
