"""What is settled at the mode before sampling: wild values, lines and Vecchia's neighbours."""

from dataclasses import replace

from tqdm import tqdm

from jaxspec.data.table import Data
from jaxspec.inference.swapping import sketched
from jaxspec.inference.whitening.peak import Peak
from jaxspec.model.field_model import FieldModel
from jaxspec.model.geometry.stretch import metric_at
from jaxspec.model.specification import Specification
from jaxspec.workflow.line_search import with_lines
from jaxspec.workflow.outliers import with_outliers_set_aside

# Two or three numbers need no more neighbours than this to be found.
_PILOT_NEIGHBORS = 10


def prepared(spec: Specification, data: Data, bar: tqdm) -> tuple[Specification, Data]:
    if spec.anisotropic and spec.solver != "dense":
        pilot = replace(spec, num_neighbors=min(spec.num_neighbors, _PILOT_NEIGHBORS))
        metric = metric_at(Peak.of(sketched(FieldModel.of(pilot, data).padded()), bar).draw, data)
        spec = replace(spec, metric=tuple(map(tuple, metric.tolist())))
    if spec.likelihood == "robust":
        data = with_outliers_set_aside(spec, data, bar)
    return with_lines(spec, data, bar) if spec.lines else spec, data
