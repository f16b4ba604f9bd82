"""Turn a public data set into a log with its truth. docs/data.md says where each one is."""

import argparse
from inspect import signature
from pathlib import Path

from converters import hand_held, indoor, kitti, simulated, victoria

CONVERTERS = (
    *(kitti.libviso2, kitti.boxes, kitti.tracking),
    *(indoor.mrclam, indoor.woods, indoor.dlr),
    *(victoria.victoria_park, victoria.victoria_raw),
    *(hand_held.starry, hand_held.tum_desk),
    *(simulated.simulated_cars, simulated.simulated_fixes),
)


def main() -> None:
    """A converter's parameters after `source` and `out` are its options."""
    parser = argparse.ArgumentParser(description=__doc__)
    kinds = parser.add_subparsers(required=True)
    for convert in CONVERTERS:
        kind = kinds.add_parser(convert.__name__.replace("_", "-"), description=convert.__doc__)
        kind.add_argument("source", type=Path)
        kind.add_argument("out", type=Path)
        for option in list(signature(convert).parameters.values())[2:]:
            kind.add_argument(
                f"--{option.name}",
                type=option.annotation,
                default=option.default,
                required=option.default is option.empty,
            )
        kind.set_defaults(convert=convert)
    arguments = vars(parser.parse_args())
    try:
        arguments.pop("convert")(**arguments)
    except OSError as error:
        raise SystemExit(error) from None


if __name__ == "__main__":
    main()
