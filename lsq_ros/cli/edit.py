"""`lsq edit`."""

import logging
import os
import sys
import threading
import webbrowser
from contextlib import closing, suppress
from pathlib import Path
from typing import Annotated

import typer

from lsq_ros.cli.common import ConfigOption, JsonOption, SetOption, configure, print_result
from lsq_ros.cli.editor.actions import Actions
from lsq_ros.cli.editor.server import EditorServer
from lsq_ros.slam.backend.editing.editor import MapEditor
from lsq_ros.slam.backend.editing.working_copy import check_new_name

log = logging.getLogger(__name__)


def edit(
    map_file: Annotated[Path, typer.Argument(metavar="MAP", help="A map store. It is never changed.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE", help="The name offered for saving, and its folder.")
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1; 0 takes a free one.")] = 0,
    browser: Annotated[bool, typer.Option(help="Open the page in the default browser.")] = True,
    config_file: ConfigOption = None,
    overrides: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Repair a map by hand in the browser: disable closures, add others, optimise, and save under a new name."""
    with closing(MapEditor(map_file, configure(config_file, overrides))) as editor:
        output = (output or map_file.with_name(f"{map_file.stem}-edited.lsq")).absolute()
        check_new_name(output.resolve(), [editor.path])

        def offer_new_link() -> None:
            log.info("The page is open. To go on in another page, open %s", server.link)

        with EditorServer(Actions(editor, output).by_name, port, offer_new_link) as server:
            print_result({"url": server.link}, as_json, f"Open {server.link}\nThe link works once. Ctrl-C ends.")
            sys.stdout.flush()
            if browser and _has_desktop():
                threading.Thread(target=webbrowser.open, args=(server.link,), daemon=True).start()
            with suppress(KeyboardInterrupt):
                server.serve_forever()
            if editor.has_unsaved_edits:
                log.warning("There are unsaved edits. Save them in the page, or press Ctrl-C again to lose them.")
                with suppress(KeyboardInterrupt):
                    server.serve_forever()
            server.lock.acquire()  # A save that is under way finishes, and no other begins.


def _has_desktop() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
