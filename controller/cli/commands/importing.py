"""`coopgrid import`: feeder tables from another program's network file."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.options import DATA, AsJson, print_json

app = typer.Typer()


@app.command("import", rich_help_panel=DATA)
def import_network(
    file: Annotated[
        Path,
        typer.Argument(
            metavar="FILE", help="OpenDSS .dss, MATPOWER .m, or pandapower or power-grid-model JSON."
        ),
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the tables.")],
    substation: Annotated[
        str | None, typer.Option(metavar="BUS", help="Which source's feeder, of several.")
    ] = None,
    ohms: Annotated[bool, typer.Option("--ohms", help="The case's impedances are unconverted ohms.")] = False,
    kw: Annotated[bool, typer.Option("--kw", help="The case's powers are unconverted kW and kvar.")] = False,
    phases: Annotated[
        int | None,
        typer.Option(metavar="1|3", help="1 is balanced. Default: 3 if the file has one-phase loads."),
    ] = None,
    homes: Annotated[
        bool,
        typer.Option("--homes", help="Make each load a microgrid, with the solar power and storage there."),
    ] = False,
    series: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="With --homes: kW over time, in columns named as the elements."),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Turn a network file into buses.csv and branches.csv, and name what cannot be modelled."""
    import tomli_w

    from gridmodel.errors import InputError
    from gridmodel.io.importers.conversion import convert
    from gridmodel.io.textfile import write_new

    if phases not in (None, 1, 3):
        raise InputError(f"--phases: {phases} is neither 1, for a balanced feeder, nor 3")
    if series and not homes:
        raise InputError("--series: it gives the microgrids their powers, so add --homes")
    result = convert(file, substation, ohms, kw, phases, homes, series)
    has_site = (folder / "site.toml").exists()
    files = result.tables if has_site else result.tables | {"site.toml": result.starter_site(folder)}
    write_new(folder, files)
    feeder = result.feeder
    if as_json:
        voltages = dict(zip(feeder.buses, feeder.voltages_pu, strict=True))
        report: dict[str, object] = {
            "voltages_pu": voltages,
            "merged": feeder.merged,
            "assumed": result.notes,
        }
        report |= {"difference_pu": result.difference and result.difference[0]}
        report |= {"microgrids": result.microgrids}
        print_json(
            {"written": list(files), "feeder": result.settings, **report, "not_modelled": result.unmodelled}
        )
        return
    print(f"Wrote {', '.join(files)} to {folder}.")
    print(
        f"{len(feeder.buses):,} buses at {feeder.nominal_kv:g} kV draw {sum(feeder.kva).real:,.1f} kW, "
        f"with voltages from {min(feeder.voltages_pu):.4f} to {max(feeder.voltages_pu):.4f} pu"
        + (" on their lowest phases." if "phases" in result.settings else ".")
    )
    if result.difference:
        print("They are within {:.4f} pu of OpenDSS's own; the furthest is {}.".format(*result.difference))
    if homes:
        print(f"Its customers are {len(result.microgrids):,} microgrids, whose powers are not in buses.csv.")
    for title, lines in (("Assumed", result.notes), ("Not modelled", result.unmodelled)):
        if lines:
            print(f"\n{title}:", *lines, sep="\n  ")
    site = folder / "site.toml"
    if has_site:
        print(f"\nPut this in {site}:\n\n{tomli_w.dumps({'feeder': result.settings})}", end="")
        print(f"\n{result.microgrid_tables()}" * homes, end="")
    else:
        print("\nSet the tariff and the time zone in site.toml. Next:")
        print(f"  coopgrid plan {shlex.quote(str(site))}")
