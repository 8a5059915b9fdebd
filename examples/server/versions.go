package main

import (
	"cmp"
	"net/http"
	"time"
)

// A version of the Execution API is a date, so versions compare as text.
type version string

const versionHeader = "Airflow-API-Version"

// These are the versions in which one of this server's routes changed.
const (
	firstVersion        version = "2025-04-11" // Airflow 3.0.0
	sinceRunState       version = "2025-08-10" // asked for by Airflow 3.0.6
	sinceTriggeringUser version = "2025-11-05" // 3.1.8
	sincePartitions     version = "2026-04-06" // 3.2.2
	sinceVariableKeys   version = "2026-06-30" // 3.3.2
	sinceTeamName       version = "2026-06-30"
	sinceCallbacks      version = "2026-10-30" // 3.4.0
	sinceSettingNotes   version = "2026-10-30"
	sinceTerminated     version = "2026-10-30"
	sinceMultiTeam      version = "2026-10-30"
	latestVersion       version = "2026-10-30"
)

// versionOf returns the version that a request's header asks for, by default the latest. The
// caller picks the version, so it decides only routes and answers, and never what a token may do.
func versionOf(r *http.Request) version {
	return cmp.Or(version(r.Header.Get(versionHeader)), latestVersion)
}

// checkVersion refuses what Airflow refuses: a date before the first version gets 404, and a value
// that is no date gets 422. Any other date gets the answers of the last version up to that date.
func checkVersion(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		asked := versionOf(r)
		if _, err := time.Parse(time.DateOnly, string(asked)); err != nil {
			refuseVersion(http.StatusUnprocessableEntity).ServeHTTP(w, r)
			return
		}
		w.Header().Set(versionHeader, string(asked))
		if asked < firstVersion {
			refuseVersion(http.StatusNotFound).ServeHTTP(w, r)
			return
		}
		next.ServeHTTP(w, r)
	})
}

func refuseVersion(status int) endpoint {
	return func(*http.Request) reply {
		return reply{status, object{"detail": versionHeader + " must be a date, " + string(firstVersion) + " or later"}}
	}
}

// since serves newer to requests for the version first or later, and older to the rest.
func since(first version, newer, older http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if versionOf(r) >= first {
			newer.ServeHTTP(w, r)
		} else {
			older.ServeHTTP(w, r)
		}
	})
}

// runContext is the answer to /run. A worker refuses a Dag run with a member
// that its version lacks, and also one without a member that its version needs.
func runContext(ti taskInstance, note *string, v version) object {
	now := time.Now().UTC()
	run := object{
		"dag_id": ti.DagID, "run_id": ti.RunID, "run_type": "manual", "clear_number": 0, "conf": object{},
		"logical_date": now, "run_after": now, "start_date": now, "end_date": nil,
		"data_interval_start": nil, "data_interval_end": nil, "consumed_asset_events": []object{},
	}
	answer := object{
		"dag_run": run, "max_tries": 0, "should_retry": false, "task_reschedule_count": 0,
		"variables": []object{}, "connections": []object{}, "xcom_keys_to_clear": []string{},
	}
	if v >= sinceRunState {
		run["state"] = running
	}
	if v >= sinceTriggeringUser {
		run["triggering_user_name"] = nil
	}
	if v >= sincePartitions {
		run["partition_key"], run["note"] = nil, note
	} else {
		answer["upstream_map_indexes"] = nil
	}
	if v >= sinceTeamName {
		run["partition_date"], run["team_name"] = nil, nil
	}
	if v >= sinceMultiTeam {
		answer["multi_team"] = false
	}
	return answer
}
