package main

import (
	"strings"
	"testing"

	"github.com/execauth/execauth/tiToken"
)

const (
	startCallback = "/execution/callbacks/" + idCallback + "/run"
	terminated    = `{"state": "server_terminated", "hostname": "h", "pid": 1}`
)

func callbackToken(t *testing.T, id string) string {
	t.Helper()
	return taskToken(t, claims{Subject: id, Scope: tiToken.ScopeCallback})
}

func TestACallbacksTokenIsExchangedOnce(t *testing.T) {
	token := callbackToken(t, idCallback)
	play(t, serveTestData(t, secretVariable), []step{
		{"GET", "/execution/connections/pager", token, "", 403, "Token type 'callback'", false},
		{"PATCH", startCallback, taskToken(t, claims{Subject: idCallback}), "", 403, "Token type 'execution'", false},
		{"PATCH", startCallback, callbackToken(t, idUnknown), "", 403, "does not match callback ID", false},
		{"PATCH", "/execution/callbacks/" + idUnknown + "/run", callbackToken(t, idUnknown), "", 404, "not_found", false},
		{"PATCH", startCallback, token, "", 204, "", true},
		{"PATCH", startCallback, token, "", 409, `"previous_state":"running"`, false},
	})
}

func TestAWorkerReportsThatItHasStoppedATask(t *testing.T) {
	token := taskToken(t, claims{})
	play(t, serveTestData(t, secretVariable), []step{
		{"PATCH", taskA + "/state", token, `{"state": "server_terminated"}`, 409, "running_elsewhere", false},
		{"PATCH", taskA + "/run", token, runner, 200, "", false},
		{"PATCH", taskA + "/state", token, terminated, 409, "invalid_state", false},
		{"PATCH", taskA + "/state", token, `{"state": "failed"}`, 204, "", false},
		{"PATCH", taskA + "/state", token, `{"state": "server_terminated", "hostname": "h", "pid": 2}`, 409, "running_elsewhere", false},
		{"PATCH", taskA + "/state", token, terminated, 204, "", false},
		{"PUT", taskA + "/heartbeat", token, runner, 409, `"current_state":"failed"`, false},
	})
}

func TestANoteIsSharedByTheTasksOfADagRun(t *testing.T) {
	set := func(note string, status int) step {
		return step{"PATCH", taskA + "/dag-run-note", taskToken(t, claims{}), `{"note": ` + note + `}`, status, "", false}
	}
	sees := func(id, note string) step {
		return step{"PATCH", "/execution/task-instances/" + id + "/run", taskToken(t, claims{Subject: id}), runner, 200, `"note":` + note, false}
	}
	longest := `"` + strings.Repeat("é", 1000) + `"`
	play(t, serveTestData(t, secretVariable), []step{
		set(longest, 204), sees(idReport, longest), sees(idB, "null"),
		set(`"x`+longest[1:], 422), set("null", 204), sees(idReport, longest),
		set(`""`, 204), sees(idReport, "null"),
	})
}
