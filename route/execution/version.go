package execution

import (
	"cmp"
	"log/slog"
	"net/http"
	"sync"
	"time"
)

// Version is the newest version of the Execution API that the table knows. It is Airflow 3.4's.
const Version = "2026-10-30"

// versionHeader is Airflow-API-Version in canonical form. The Task SDK always sends it.
const versionHeader = "Airflow-Api-Version"

// noteVersion passes on a version that is a date after the table's.
func (api *API) noteVersion(r *http.Request) {
	if version := r.Header.Get(versionHeader); version > Version {
		if _, err := time.Parse(time.DateOnly, version); err == nil {
			api.cfg.NewerVersion(version)
		}
	}
}

func warnOnce(log *slog.Logger) func(version string) {
	var once sync.Once
	return func(version string) {
		once.Do(func() {
			cmp.Or(log, slog.Default()).Warn("a worker speaks a newer API version than the route table knows; upgrade execauth", "version", version, "known", Version)
		})
	}
}
