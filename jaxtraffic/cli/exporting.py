"""The command `jaxtraffic export`."""

from pathlib import Path

from jaxtraffic.cli.terminal import say
from jaxtraffic.io.export.lines import write_lines
from jaxtraffic.io.export.maps import write_maps
from jaxtraffic.io.export.skims import write_skims
from jaxtraffic.io.folders.inputs import stored_inputs
from jaxtraffic.io.folders.staging import require_writable, staged, staged_files
from jaxtraffic.io.results.reading import open_lazily

_WRITERS = {"geotiff": write_maps, "geojson": write_lines, "omx": write_skims}


def export_result(source: Path, file_format: str, out: Path | None) -> None:
    """Write a stored result in another format. A failure leaves any earlier files whole."""
    with open_lazily(source) as dataset:
        out = out or (source if source.is_dir() else source.parent)
        require_writable(out)
        with staged(out, stored_inputs(dataset.attrs, source)) as scratch:
            _WRITERS[file_format](dataset, scratch)
            names = [file.name for file in staged_files(scratch)]
    say(f"Wrote {', '.join(names)} to {out}")
