"""These routes list, preview, save and delete the QCATs of a records stream.

A QCAT is a model that measures how surprising a record is among the records that share its context, such as its origin.
"""

from typing import Annotated

from fastapi import HTTPException, Path, Query, Response

from oddwatch.analytics import qcat_preview
from oddwatch.analytics.qcat_registry import QcatRegistry
from oddwatch.api.parameters import STREAM_PREFIX
from oddwatch.api.replies import Json, make_router, untyped_json
from oddwatch.api.schemas.qcats import ContextJson, QcatJson, QcatPreviewJson
from oddwatch.api.streams.record_filters import QcatRegistryDep, SelectedRecordsDep
from oddwatch.config.records import QcatSpec
from oddwatch.config.stream import NAME_PATTERN
from oddwatch_collectors.errors import quote

router = make_router("records", f"{STREAM_PREFIX}/qcats")

_QcatName = Annotated[str, Path(pattern=NAME_PATTERN)]


def _require_qcat(registry: QcatRegistry, name: str) -> None:
    if name not in registry:
        raise HTTPException(404, f"no QCAT is named {quote(name)}")


@router.get("")
async def list_qcats(registry: QcatRegistryDep) -> Json[list[QcatJson]]:
    """List the stream's QCATs, both those from the config and those that were saved through the API."""
    return untyped_json(registry.listing())


@router.post("/preview")
def preview_qcat(
    selected: SelectedRecordsDep, spec: QcatSpec, limit: Annotated[int, Query(ge=1)] = qcat_preview.PREVIEW_RECORDS
) -> Json[QcatPreviewJson]:
    """Run a QCAT over the latest `limit` matching records, by default 150,000, without saving it."""
    stream, spec = selected.registry.stream, selected.registry.checked(spec)
    return untyped_json(qcat_preview.preview(stream, selected.snapshot, selected.rows, spec, limit))


@router.put("/{qcat}")
def save_qcat(registry: QcatRegistryDep, qcat: _QcatName, spec: QcatSpec, replace: bool = True) -> Json[list[QcatJson]]:
    """Save a QCAT, train it on the stored records, and list the stream's QCATs.

    With `replace=false`, a name that is taken is refused. The stream goes on scoring meanwhile.
    """
    registry.save(qcat, spec, replace=replace)
    return untyped_json(registry.listing())


@router.delete("/{qcat}", status_code=204)
def delete_qcat(registry: QcatRegistryDep, qcat: _QcatName) -> Response:
    """Delete a QCAT that was saved through the API."""
    _require_qcat(registry, qcat)
    registry.delete(qcat)
    return Response(status_code=204)


@router.post("/{qcat}/activate")
def activate_qcat(registry: QcatRegistryDep, qcat: _QcatName) -> Json[list[QcatJson]]:
    """Make a QCAT the default for queries and the dashboard, and list the stream's QCATs.

    Alerts do not depend on which QCAT is active.
    """
    _require_qcat(registry, qcat)
    registry.activate(qcat)
    return untyped_json(registry.listing())


@router.get("/{qcat}/contexts")
def list_contexts(
    registry: QcatRegistryDep, qcat: _QcatName, limit: Annotated[int, Query(ge=1, le=5000)] = 100
) -> Json[list[ContextJson]]:
    """List a QCAT's largest contexts, each with its entropy and the statistics of its surprisal."""
    _require_qcat(registry, qcat)
    scored = registry.scored(qcat)
    scored.surprisal(registry.table.view())  # This call brings the model up to date with the stored records.
    with scored.lock:
        return untyped_json(qcat_preview.summaries(scored.model.contexts(limit)))
