//go:build interop

package interop

import (
	"database/sql"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

func TestADeferralsArgumentsAreHeldToPlainData(t *testing.T) {
	d := startDeferrals(t)

	// Each call has a marker of its own. It is imported at once, or when arguments.py reads what Airflow stored.
	names := map[string]string{}
	marker := func(name string) string {
		module := fmt.Sprintf("marker_%d", len(names))
		names[module] = name
		return module
	}
	var wantImported []string
	for _, c := range importings {
		for _, p := range places {
			name := c.name + ", in " + p.name
			reply := d.throughGateway(p.with(c.argument, marker(name+", through the gateway")))
			assert.Equal(t, http.StatusForbidden, reply.Status, name)

			d.direct(p.with(c.argument, marker(name)))
			if d.within(c.since, c.until) && d.within(p.since, p.until) && (!c.triggererOnly || p.body == inTriggerKwargs.body) {
				wantImported = append(wantImported, name)
			}
		}
	}
	const usersClass = `{"__classname__": "MARKER.C", "__version__": 0, "__data__": {}}`
	reply := d.throughGateway(inTriggerKwargs.with(usersClass, marker("a user's class that the operator has not listed")))
	assert.Equal(t, http.StatusNoContent, reply.Status, reply.Body)

	var installed struct {
		Types, Classes, Tags []string
		AllowList            []string `json:"allow_list"`
		Ordinary, Reaching   map[string]string
	}
	d.script("arguments.py", testkit.A, &installed)

	t.Run("a marker is imported only when the call goes straight to Airflow", func(t *testing.T) {
		var imported []string
		for module := range strings.FieldsSeq(string(testkit.Must(os.ReadFile(d.markers)))) {
			imported = append(imported, names[module])
		}
		slices.Sort(imported)
		require.NotEmpty(t, wantImported)
		assert.ElementsMatch(t, wantImported, slices.Compact(imported))
	})

	t.Run("each type that Airflow decodes is classed", func(t *testing.T) {
		assert.Subset(t, []string{"__type", "__var", "Encoding.TYPE", "Encoding.VAR", "__classname__"}, installed.Tags)
		assert.Equal(t, []string{"airflow.*"}, installed.AllowList, "the guard counts on this default")
		assertClassed := func(theirs, plain, refused []string, form string) {
			require.NotEmpty(t, theirs)
			for _, name := range theirs {
				want := http.StatusNoContent
				if !slices.Contains(plain, name) {
					assert.Contains(t, refused, name, "judge whether it is plain data")
					want = http.StatusForbidden
				}
				assert.Equal(t, want, d.throughGateway(inTriggerKwargs.with(form, name)).Status, name)
			}
		}
		assertClassed(installed.Types, plainTypes, refusedTypes, typed("MARKER", "{}"))
		assertClassed(installed.Classes, plainClasses, refusedClasses, `{"__classname__": "MARKER", "__version__": 1}`)
	})

	t.Run("the SDK's ordinary arguments pass", func(t *testing.T) {
		require.NotEmpty(t, installed.Ordinary)
		for name, body := range installed.Ordinary {
			reply := d.throughGateway(body)
			assert.Equal(t, http.StatusNoContent, reply.Status, "%s: %s", name, reply.Body)
			assert.Equal(t, "deferred", d.stateOfA(), name) // Airflow answers 204 even if it fails the task.
		}
	})

	t.Run("what the SDK's arguments reach is read", func(t *testing.T) {
		want := map[string]string{
			"nested": "connections:read db, connections:read aws", "null": "connections:read http_default",
			"code": "connections:read api, triggers:defer some.function", "a Dag": "dagruns:read other", "a workflow": "dagruns:read other",
			"a storage path": "", // It is sent as text, and stays text.
		}
		if d.atLeast("3.1") {
			want["its own task"], want["another task"] = "", "the trigger's ti_id is not the id of the task that defers"
		}
		if d.atLeast("3.2") {
			want["a storage path"] = "connections:read lake"
		}
		got, usesOf := map[string]string{}, usesOfState(t)
		for name, body := range installed.Reaching {
			got[name] = strings.Join(usesOf(body), ", ")
		}
		assert.Equal(t, want, got)
	})

	if d.within("3.3", "3.4") { // Only its scheduler copies a question's parameters into the task's arguments.
		t.Run("a question's parameters import a marker only when the call goes straight to Airflow", d.testQuestion)
	}
}

func (d *deferrals) testQuestion(t *testing.T) {
	question := `{"ti_id": "` + testkit.A + `", "subject": "s", "options": ["a"], "defaults": ["a"], "params": {"p": ` + typed("airflow.marker_question.C", "{}") + `}}`
	path, token := "/execution/hitlDetails/"+testkit.A, tokenOfTask(testkit.A)
	assert.Equal(t, http.StatusForbidden, rig.Send(http.MethodPost, d.gateway+path, d.envelopeA, question).Status)
	require.Equal(t, http.StatusCreated, rig.Send(http.MethodPost, d.upstream+path, token, question).Status)

	require.Equal(t, http.StatusNoContent, d.throughGateway(`{"state": "awaiting_input", "next_method": "resume", "timeout": 0}`).Status)
	rig.Run(t, d.command(filepath.Join(d.bin, "python"), "testdata/time_out_questions.py"))
	testkit.Must(d.db.Exec("UPDATE task_instance SET state = 'queued' WHERE task_id = 'load'"))
	require.NotContains(t, string(testkit.Must(os.ReadFile(d.markers))), "marker_question")
	rig.Send(http.MethodPatch, d.upstream+"/execution/task-instances/"+testkit.A+"/run", token, startTaskBody, "Airflow-API-Version", "2025-11-05")
	assert.Contains(t, string(testkit.Must(os.ReadFile(d.markers))), "marker_question")
}

// deferrals is an API server, and a sealing gateway that grants every trigger to the running task testkit.A.
type deferrals struct {
	*airflow
	db                 *sql.DB
	upstream, gateway  string
	markers, envelopeA string
}

func startDeferrals(t *testing.T) *deferrals {
	d := &deferrals{markers: rig.WriteFile(t, "markers", nil)}
	d.airflow = newAirflow(t, "AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret,
		"MARKERS="+d.markers, "PYTHONPATH="+testkit.Must(filepath.Abs("testdata/importable")))
	d.upstream = d.startAPIServer("", "--apps", "execution")
	d.seed()
	d.db = d.openDatabase()
	_, d.gateway = rig.StartServer(t, d.command(rig.Build(t, "examples/gateway"), "-upstream", d.upstream,
		"-seal-key", rig.WriteFile(t, "seal.key", []byte(strings.Repeat("seal ", 9))),
		"-policy", rig.WriteFile(t, "policy.yaml", []byte(`shared: {"triggers:defer": ["*"]}`))))

	reply := patchTask(d.gateway, testkit.A, "run", tokenOfTask(testkit.A), startTaskBody)
	require.Equal(t, http.StatusOK, reply.Status, reply.Body)
	d.envelopeA = reply.Header.Get("Refreshed-API-Token")
	return d
}

func (d *deferrals) within(since, until string) bool { return d.atLeast(since) && !d.atLeast(until) }

// throughGateway changes the state of task A, which is first made to run again.
func (d *deferrals) throughGateway(body string) rig.Reply {
	testkit.Must(d.db.Exec("UPDATE task_instance SET state = 'running' WHERE task_id = 'load'"))
	return patchTask(d.gateway, testkit.A, "state", d.envelopeA, body)
}

func (d *deferrals) stateOfA() (state string) {
	require.NoError(d.t, d.db.QueryRow("SELECT state FROM task_instance WHERE task_id = 'load'").Scan(&state))
	return state
}

// direct changes the state of a new running task, so that what Airflow stores stays there.
func (d *deferrals) direct(body string) {
	id := uuid.NewString()
	stored := id
	if d.atLeast("3.2") {
		stored = strings.ReplaceAll(id, "-", "")
	}
	var columns string
	require.NoError(d.t, d.db.QueryRow(`SELECT group_concat('"' || name || '"') FROM pragma_table_info('task_instance')
		WHERE name NOT IN ('id', 'task_id', 'state')`).Scan(&columns))
	testkit.Must(d.db.Exec("INSERT INTO task_instance (id, task_id, state, "+columns+") SELECT ?, ?, 'running', "+columns+
		" FROM task_instance WHERE task_id = 'report'", stored, id))
	require.NotZero(d.t, patchTask(d.upstream, id, "state", tokenOfTask(id), body).Status, "Airflow did not answer")
}

func tokenOfTask(id string) string {
	return testkit.Sign(testkit.Key("HS512"), testkit.Claims(time.Now(), map[string]any{"sub": id, "exp": time.Now().Add(time.Hour).Unix()}))
}

// patchTask asks for Airflow's newest API version.
func patchTask(server, id, action, token, body string) rig.Reply {
	return rig.Send(http.MethodPatch, server+"/execution/task-instances/"+id+"/"+action, token, body, "Airflow-API-Version", "2099-01-01")
}
