"""The tables that a benchmark of consecutive frames adds."""

from ...storage.results import max_detections
from .report import Column, Report
from .tables import Table, Value, placed
from .video_scores import SHOWN, ScoredVideo

# Its own thresholds let it follow hardly anything at night, so it also gets ones that suit faint boxes.
BYTE_TRACKS: dict[str, dict[str, float]] = {
    "ByteTrack, its defaults": {},
    "ByteTrack, thresholds 0.02": {"track_activation_threshold": 0.02, "high_conf_det_threshold": 0.02},
}


def video_tables(report: Report) -> list[Table]:
    if not report.is_video:
        return []
    headers = [column.label for column in report.columns]
    videos = {method: [_video(method, column) for column in report.columns] for method in report.methods}
    flicker: dict[str, list[Value]] = {
        method: ["{} of {}".format(*video.flicker()) if video else None for video in row]
        for method, row in videos.items()
    }
    note = (
        f"How often an object is found, at a cut of {SHOWN}, in only one of two neighbouring frames, "
        "out of how often it is found in either. Fewer is better. It counts the first seed's first stream."
    )
    tables = [Table("Flicker", headers, flicker, note, in_terminal=True)]
    if report.unadapted:
        scores: dict[str, list[Value]] = {
            label: [
                video.ap50_after_byte_track(**settings) if video else None
                for video in videos[report.unadapted]
            ]
            for label, settings in BYTE_TRACKS.items()
        }
        note = f"AP50 of the boxes of {report.unadapted} that Roboflow's ByteTrack follows."
        tables.append(Table("A stock tracker", headers, scores, note, in_terminal=True))
    return [placed(table, report) for table in tables]


def _video(method: str, column: Column) -> ScoredVideo | None:
    runs = column.runs.get(method)
    if not runs or not (rows := runs[0].rows):
        return None
    return ScoredVideo.read(runs[0].folder / rows[0]["folder"], max_detections(rows[0]))
