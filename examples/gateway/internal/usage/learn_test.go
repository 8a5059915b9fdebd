package usage_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const readConnection = "connections:read"

var use = inJSON.use

// access returns a line about one access, as every release writes it.
func access(subject string, fields ...any) string {
	return inJSON.line("dag access", append(fields, "outcome", "would_refuse", "route", "/execution/x", "subject", subject)...)
}

func TestALearntPolicyIsSortedAndSmallest(t *testing.T) {
	printed, _, err := learn(t, "", starting+
		use("report", "xcoms:read", "etl")+use("etl", "variables:read", "no", "bundle", "main")+use("etl", "variables:read", "007", "bundle", "main", "outcome", "allowed"),
		use("etl", "assets:write", "orders", "uri", "s3://orders", "bundle", "main")+use("etl", "assets:write", "s3://orders", "bundle", "main")+
			use("etl", "assets:read", "a*", "uri", "s3://a", "bundle", "main")+use("", readConnection, "pager", "callback", true)+inJSON.started("idle", "main"))
	require.NoError(t, err)
	assert.Equal(t, `# These Dags were never seen to fail. Grant what their failure callbacks use, such as the alerts' connection:
#   etl, idle, report

callbacks:
  "connections:read":
    - pager
dags:
  etl:
    # bundle: main
    grants:
      "assets:read":
        - "s3://a"
      "assets:write":
        - "s3://orders"
      "variables:read":
        - "007"
        - "no"
  report:
    grants:
      "xcoms:read":
        - etl

# These Dags ran too, and have no entry of their own. To name their bundles, add to dags:
#   idle: {bundle: main}
`, printed)
	assert.Equal(t, []string{"main"}, parse(strings.Replace(printed, "# bundle", "bundle", 1)).Bundles("etl"))
}

func TestWhatIsLearntAndWhatIsSaid(t *testing.T) {
	const (
		etl        = `dags: {etl: {grants: {"connections:read": [pg]}}}`
		sharedLogs = `{shared: {"connections:read": [logs]}, ` + etl + `}`
	)
	bareRead := access("B", "grant", readConnection, "resource", "logs", "bare", true)
	decision := func(route string) string { return inJSON.line("auth decision", "route", route, "subject", "B") }
	refusal := inJSON.line("auth refused", "reason", "not_granted", "resource", "stolen", "dag", "etl", "grant", readConnection)
	oldUse := access("A", "dag", "etl", "grant", readConnection, "resource", "pg")
	newUse := use("etl", readConnection, "pg")

	for name, c := range map[string]struct{ known, log, want, comment string }{
		"a refusal":                      {"", oldUse + refusal, etl, `the gateway refused it \(1 line: etl: connections:read stolen\)`},
		"a refusal, recorded too":        {"", newUse + refusal + use("etl", readConnection, "stolen", "outcome", "refused"), etl, `refused it \(1 line`},
		"a refusal by deny":              {"", newUse + inJSON.line("auth refused", "reason", "forbidden", "dag", "etl"), etl, "other reasons.*forbidden for etl"},
		"a name with a star":             {"", newUse + use("etl", "variables:read", "*") + use("e*", "variables:read", "a"), etl, `only a prefix can grant it.*2 lines`},
		"a request with no grant":        {"", newUse + use("etl", "", "", "route", "/execution/new", "error", "too large"), etl, "no grant allows it.*/execution/new, since .too large"},
		"too many uses":                  {"", newUse + use("noisy", "", "", "outcome", "dropped"), etl, "record of some Dags is incomplete.*noisy"},
		"a gap in the record":            {"", newUse + use("", "", "", "outcome", "lost"), etl, "could not be written for a time"},
		"a gap in the log":               {"", newUse + inJSON.line("log lines lost", "count", 3), etl, "could not be written for a time"},
		"a name that is now denied":      {"deny: {connections: [root]}", newUse + use("etl", readConnection, "root"), etl, `denies the name.*root \(deny wins, at p.yaml:1\)`},
		"a name that is now reserved":    {"reserve: {connections: [pay]}", newUse + use("etl", readConnection, "pay"), etl, `only the file that reserves it.*pay \(reserved at p.yaml:1\)`},
		"a name that is no longer plain": {"deny: {variables: [a]}", newUse + use("etl", "variables:read", "cpu_%"), etl, "not plain"},
		"a Dag that failed":              {"", newUse + use("etl", "", "", "outcome", "task_failed") + inJSON.started("calm", ""), etl, "never seen to fail.*\n#   calm\n"},
		"the XCom backend's setting": {
			"", newUse + use("etl", readConnection, "logs") + use("", readConnection, "logs", "outcome", "xcom_backend"), sharedLogs, "logs is in shared because .common.io. xcom_objectstorage_path",
		},
		"another program's line":      {"", newUse + "panic: a stack\n", etl, `not the gateway's \(1 line`},
		"two bundles":                 {"", newUse + inJSON.started("etl", "a") + inJSON.started("etl", "b"), etl, "several bundles: a, b"},
		"a bundle not always known":   {"", newUse + inJSON.started("etl", "") + inJSON.started("etl", "a"), etl, "bundle: a  # but"},
		"a bundle that was told late": {"", newUse + inJSON.started("etl", "a"), etl, "# bundle: a\n"},
		"a named bundle, told late":   {`dags: {etl: {bundle: a, grants: {"connections:read": [pg]}}}`, newUse + inJSON.started("etl", "a"), "deny: {}", "^No use needs"},
		"the remote-log setting": {
			"", newUse + use("etl", readConnection, "logs") + use("", readConnection, "logs", "outcome", "remote_logging"), sharedLogs, "logs is in shared because .logging. remote_log_conn_id",
		},
		"a worker's read, recorded":       {"", newUse + use("", readConnection, "logs") + use("", readConnection, "logs", "before_run", true), sharedLogs, "Remove it unless"},
		"a worker's read, with -audit":    {"", oldUse + bareRead + decision("/execution/task-instances/{id}/run"), sharedLogs, "Remove it unless"},
		"a worker's read, with no -audit": {"", oldUse + bareRead, sharedLogs, "Remove it unless"},
		"an early task, recorded":         {"", newUse + bareRead + use("", readConnection, "logs"), etl, "began before sealing.*logs"},
		"an early task, with -audit":      {"", oldUse + bareRead + decision("/execution/connections/{id}"), etl, "began before sealing.*logs"},
		"an early task, with no -audit":   {"", oldUse + bareRead + access("B", "bare", true), etl, "began before sealing.*logs"},
		"an early task that resumes":      {"", oldUse + bareRead + access("B", "bare", true) + decision("/execution/task-instances/{id}/run"), etl, "began before sealing"},
		"most Dags use it": {
			"", newUse + use("a", readConnection, "pg") + use("b", readConnection, "pg") + inJSON.started("c", ""),
			`dags: {etl: &pg {grants: {"connections:read": [pg]}}, a: *pg, b: *pg}`, `move them to shared:\n#   "connections:read": \[pg\]  # 3 of 4 Dags`,
		},
		"nothing is missing":       {etl, newUse, "deny: {}", "^No use needs a new grant in 2 lines about 1 Dag"},
		"a refusal, granted since": {strings.Replace(etl, "pg", "pg, stolen", 1), newUse + refusal, "deny: {}", "^No grant was learnt, but grants may be missing.*\n.*now grants"},
		"a queued token asks for a connection": {
			etl, newUse + inJSON.line("auth refused", "reason", "wrong_token_type", "route", "/execution/connections/{connection_id}"), "deny: {}", "^No use needs",
		},
		"a queued token asks for more": {
			etl, newUse + inJSON.line("auth refused", "reason", "wrong_token_type", "route", "/execution/variables/{variable_key:.+}"), "deny: {}", "other reasons.*wrong_token_type",
		},
		"a policy with a bundle": {
			`dags: {etl: {bundle: main, grants: {"variables:read": ["run_*"]}}}`,
			use("etl", "variables:read", "run_1", "bundle", "main") + use("etl", "variables:read", "region", "bundle", "main") + use("etl", "variables:read", "run_2", "bundle", "usurper"),
			`dags: {etl: {bundle: main, grants: {"variables:read": [region]}}}`, "names another bundle.*usurper",
		},
	} {
		t.Run(name, func(t *testing.T) {
			printed, _, err := learn(t, c.known, starting+c.log)
			require.NoError(t, err)
			assert.YAMLEq(t, c.want, printed)
			assert.Regexp(t, c.comment, strings.TrimPrefix(printed, "# "))
		})
	}
}

func TestRefusalsAloneNeverMakeAnEmptyPolicy(t *testing.T) {
	printed, notes, err := learn(t, "", starting+inJSON.line("auth refused", "reason", "not_granted", "resource", "pg", "dag", "etl", "grant", readConnection))
	assert.ErrorContains(t, err, "some may be missing")
	assert.Regexp(t, `^((#.*)?\n)+$`, printed)
	assert.Contains(t, notes, "etl: connections:read pg")
}

func TestTheEndOfALogIsNotTakenForTheWhole(t *testing.T) {
	tail := use("etl", readConnection, "pg")
	for log, partial := range map[string]bool{tail: true, starting + tail: false, tail + inJSON.lineAt(noon.AddDate(0, 0, 1), "reloaded"): false} {
		printed, _, err := learn(t, "", log)
		require.NoError(t, err)
		assert.Equal(t, partial, strings.Contains(printed, "may be only the end of the log"), log)
	}
}

func TestAPolicyThatCouldNotBeLoadedIsNotLearnt(t *testing.T) {
	var log strings.Builder
	for i := range 4200 {
		log.WriteString(use("etl", "variables:read", fmt.Sprint(strings.Repeat("x", 8000), i)))
	}
	_, _, err := learn(t, "", log.String())
	assert.ErrorContains(t, err, "cover names that vary with a prefix")
}

const (
	httpTrigger = "airflow.providers.http.triggers.http.HttpTrigger"
	fileTrigger = "airflow.providers.standard.triggers.file.FileTrigger"
)

func TestCheckTriggersIsLearntOnlyFromARecordOfWhatTriggersUse(t *testing.T) {
	then := func(dag, class string) string { return use(dag, "triggers:defer", class) }
	now := func(dag, class string) string { return use(dag, "triggers:defer", class, "record_version", 3) }
	for name, c := range map[string]struct {
		known, log string
		want       bool
		comment    string
	}{
		"a new log":                      {"", now("etl", httpTrigger), true, "never seen to fail"},
		"an old log":                     {"", then("etl", httpTrigger), false, "an older gateway did not record.*etl: " + httpTrigger},
		"a deferral that both saw":       {"", then("etl", httpTrigger) + now("etl", httpTrigger) + then("etl", httpTrigger), true, "^# These Dags"},
		"one that only the old saw":      {"", then("monthly", httpTrigger) + now("etl", httpTrigger), false, "monthly: " + httpTrigger},
		"one that reaches nothing":       {"", then("monthly", "airflow.providers.standard.triggers.temporal.DateTimeTrigger") + now("etl", httpTrigger), true, "^# These Dags"},
		"a trigger that reaches more":    {"", now("etl", fileTrigger), true, "May reach more.*\n#   etl: " + fileTrigger + " uses the triggerer's files"},
		"a policy that has the check":    {"check_triggers: true", now("etl", httpTrigger), false, "^# These Dags"},
		"a granted trigger that is idle": {`dags: {idle: {grants: {"triggers:defer": [` + httpTrigger + `]}}}`, now("etl", httpTrigger), true, "check_triggers may refuse.*\n#   idle: "},
	} {
		printed, _, err := learn(t, c.known, starting+c.log)
		require.NoError(t, err, name)
		assert.Equal(t, c.want, parse(printed).ChecksTriggers(), name)
		assert.Regexp(t, c.comment, printed, name)
	}
}

func TestWhatSystemdDoctorAndAServersOwnLoggerAddRaisesNoDoubt(t *testing.T) {
	printed, notes, err := learn(t, "", inJSON.line("dag use", "record_version", 3, "outcome", "begun")+`-- Journal begins at Tue 2026-12-01 11:00:00 UTC. --
-- Boot 0e2b6c7d --
Dec 01 12:00:00 host systemd[1]: Started execauth-gateway.service - Gateway for Airflow's Execution API.
2026-12-01T12:00:00+0000 host systemd[1]: execauth-gateway.service: Scheduled restart job, restart counter is at 1.
Reloading execauth-gateway.service - Gateway for Airflow's Execution API...
execauth-gateway.service: Deactivated successfully.
{"_PID":"1","SYSLOG_IDENTIFIER":"systemd","MESSAGE":"Stopped execauth-gateway.service."}
2026/12/01 12:00:00 WARN auth would_refuse stage=authorize outcome=would_refuse reason=not_granted resource=pg error="not_granted"
2026/12/01 12:00:00 WARN auth refused stage=authorize outcome=refused reason=not_granted resource=pg error="not_granted"
2026/12/01 12:00:00 reloaded the policy
`+inText.line("auth refused", "reason", "missing_token")+inText.line("auth refused", "reason", "bad_envelope", "error", "seal: it is not a whole envelope")+
		inText.line("auth would_refuse", "reason", "not_granted")+inText.line("auth refused", "reason", "not_granted", "error", "the Dag lacks the grant")+use("etl", readConnection, "pg"))
	require.NoError(t, err)
	assert.NotContains(t, printed, "may be partial")
	assert.NotContains(t, notes, "WARN")
}

func TestAServersOwnLoggerStillRaisesDoubtWhereItMayHideAUse(t *testing.T) {
	for line, want := range map[string]string{
		"WARN auth refused stage=authorize outcome=refused reason=wrong_worker": "refused for other reasons",
		"INFO dag use record_version=3 dag=etl outcome=allowed":                 "lines that cannot be read",
	} {
		_, notes, err := learn(t, "", "2026/12/01 12:00:00 "+line+"\n"+use("etl", readConnection, "pg"))
		require.NoError(t, err)
		assert.Contains(t, notes, want)
	}
}
