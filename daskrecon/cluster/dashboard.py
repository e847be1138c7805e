"""The local scheduler's dashboard, loaded on the first visit: Bokeh takes a second to import."""

from distributed.http.utils import RequestHandler, redirect


class _FirstVisit(RequestHandler):
    def get(self) -> None:
        try:
            from distributed.dashboard.scheduler import connect
        except ImportError:  # no Bokeh, so show Dask's plain pages
            self.redirect("info/main/workers.html")
            return
        application = self.server.http_application
        rules = application.wildcard_router.rules
        rules[:] = [rule for rule in rules if rule.target is not _FirstVisit]
        connect(application, self.server.http_server, self.server)
        self.redirect("status")


routes: list[tuple] = [("/", redirect("status"), {}), ("status", _FirstVisit, {})]
