"""`irl-lightning audit`"""

import argparse

from irl_lightning.cli.reading import add_reading_flags, reading
from irl_lightning.places import locate

MAX_STATES = 20  # beyond this, the table of discounts gives mean rewards


def run(args: list[str]) -> None:
    parser = argparse.ArgumentParser(
        prog="irl-lightning audit", description="Say how far to trust a run's reward."
    )
    parser.add_argument("run", type=locate, help="a run folder or a .ckpt file")
    parser.add_argument("--states", type=locate, help="a table of states: which rows lie outside the data")
    parser.add_argument("--discounts", type=float, nargs="+", help="fit again at each of these")
    parser.add_argument(
        "--cross-fit",
        action="store_true",
        help="fit again on two halves of the ids to measure the reward's error; a run folder keeps it",
    )
    parser.add_argument("--data", help="for fitting again, where the run's data are now (default: as fitted)")
    add_reading_flags(parser)
    options = parser.parse_args(args)
    if options.data and not (options.discounts or options.cross_fit):
        parser.error("--data applies only with --discounts or --cross-fit")

    from irl_lightning.data import ReadOptions
    from irl_lightning.results import load
    from irl_lightning.results.folder import keep_findings
    from irl_lightning.results.state_table import StateTable
    from irl_lightning.studies.sensitivity import discount_sensitivity, own_data

    result, states, data = load(options.run), None, None
    if options.states:
        states = StateTable(options.states, result.model.schema, ReadOptions(**reading(options))).whole()
    if options.data or options.cross_fit:
        data = own_data(result._config, result.model, options.data)
    if options.cross_fit:
        result.cross_fit(data)
        if result.folder is not None:
            keep_findings(result.folder, result.model, result._metrics)
    audit = result.audit(states)
    print(audit, flush=True)
    if not options.discounts:
        return
    if states is not None and audit.outside is not None:
        states = states[~audit.outside]
        states = states if 0 < len(states) <= MAX_STATES else None
    table = discount_sensitivity(result, data, discounts=options.discounts, states=states)
    cells = table.map(lambda cell: f"{cell:.6g}" if isinstance(cell, float) else str(cell))
    print(f"\n{cells.drop(columns='error', errors='ignore').rename(index=str).T.to_string()}")
    if table["loglik"].isna().all():
        raise ValueError("The fit failed at every discount.")
