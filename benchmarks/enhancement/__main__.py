"""The enhancer on speech that it was not trained on. Other arguments go to its training."""

import argparse
from pathlib import Path

from benchmarks.enhancement import digits, orders, strangers
from benchmarks.enhancement.systems import Systems
from hybrid_ssm.evaluation.tables import format_table

TABLES = {
    "spectra": strangers.spectra,
    "audio": strangers.audio,
    "digits": digits.accuracy,
    "orders": orders.orders,
}


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.enhancement", description=__doc__, allow_abbrev=False
    )
    parser.add_argument("data", type=Path, help="holds arctic, digits, ema, noise and noizeus")
    parser.add_argument("--out", type=Path, required=True, help="keeps the trained models")
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    options, settings = parser.parse_known_args()
    systems = Systems(options.data, options.out, settings)
    for name in options.only:
        print(format_table(TABLES[name](options.data, systems)), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
