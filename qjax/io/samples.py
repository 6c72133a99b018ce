"""A spec's `[sample]`: points spread over ranges."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from qjax.core.model import Model
from qjax.core.names import require_known
from qjax.io.errors import at, brief
from qjax.io.parameters import is_number

if TYPE_CHECKING:
    from qjax.sweeping.samples import Sample

DESIGNS = {"sobol": "Sobol", "latin_hypercube": "LatinHypercube"}


def ranges_of(table: Mapping[str, Any]) -> dict[str, Any]:
    """The table of ranges, once the keys beside it are known to be right."""
    for key in table:
        require_known("key", key, ["design", "size", "seed", "ranges"])
    if missing := [key for key in ("design", "size") if key not in table]:
        raise ValueError(f'it needs {" and ".join(missing)}, as in design = "sobol" and size = 1024')
    if not (isinstance(ranges := table.get("ranges"), dict) and ranges):
        raise ValueError("it needs a table headed [sample.ranges], with lines such as arrival_rate = [1, 2]")
    return ranges


def read_sample(queue: Model, table: Mapping[str, Any], ranges: Mapping[str, Any]) -> "Sample":
    """The sample, with `ranges` by path."""
    from qjax.sweeping import samples  # it brings in pandas

    for path, given in ranges.items():
        with at(f"sample.ranges.{path}"):
            samples.read_range(queue, path, given)
            if not all(map(is_number, given[:2])):
                raise ValueError(f"both ends must be numbers, not {brief(given)}")
    with at("sample"):
        require_known("design", table["design"], DESIGNS)
        return getattr(samples, DESIGNS[table["design"]])(ranges, table["size"], table.get("seed", 0))
