package usage_test

import (
	"fmt"
	"io"
	"log/slog"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/examples/gateway/internal/usage"
	"github.com/execauth/execauth/middleware/policy"
)

var (
	silent  = slog.New(slog.DiscardHandler)
	padding = regexp.MustCompile(`(\S)  +`)
)

// review returns the text of a review, with a bar between the cells of a row.
func review(t *testing.T, policyText string, logs ...string) string {
	t.Helper()
	r, err := usage.NewReview(save(t, logs...), parse(policyText), silent)
	require.NoError(t, err)
	var text strings.Builder
	require.NoError(t, r.Print(&text))
	return padding.ReplaceAllString(text.String(), "$1 | ")
}

func TestAReviewSetsThePolicyBesideTheLogs(t *testing.T) {
	const policyText = `deny: {connections: [airflow_db]}
shared: {"variables:read": [nobodys]}
callbacks: {"connections:read": [pager]}
dags:
  etl: {bundle: main, grants: {"connections:read": ["pg_*", idle], "assets:write": [orders]}}
  monthly: {grants: {"connections:read": [erp]}}
  moved: {bundle: main, grants: {"connections:read": [crm]}}
  noisy: {grants: {"connections:read": [perhaps]}}
  reader: {grants: {"assets:read": ["s3://orders"]}}
  "new_*": {report_only_until: 2999-01-31}
  overdue: {report_only_until: 2020-01-31}
`
	later := inJSON.lineAt(noon.AddDate(0, 0, 9), "dag use", "dag", "etl", "bundle", "main", "grant", readConnection, "resource", "pg_a", "outcome", "allowed")
	earlier := use("etl", readConnection, "pg_a", "bundle", "main") + use("etl", readConnection, "pg_b", "bundle", "main") +
		use("etl", "assets:write", "orders", "uri", "s3://orders", "bundle", "main") + use("reader", "assets:read", "s3://orders") +
		use("etl", readConnection, "airflow_db", "bundle", "main", "outcome", "allowed") + use("etl", readConnection, "pager", "bundle", "main", "outcome", "refused") +
		use("moved", readConnection, "crm", "bundle", "other") + use("new_dag", "variables:read", "a\x1b[2J\n") + use("", readConnection, "pager", "callback", true) +
		use("noisy", "", "", "outcome", "task_failed") + use("noisy", "", "", "outcome", "dropped") + use("", readConnection, "logs", "outcome", "remote_logging")

	assert.Equal(t, `Review of p.yaml against 13 lines about 5 Dags, from 2026-12-01T12:00:00Z to 2026-12-10T12:00:00Z.
Missing: at least 5 grants. Unused: 5 grants. Used: 5. On report: 1.

This review may be partial:
  - the record of some Dags is incomplete, since they used too many names in a day (1 line: noisy)

Missing (asked for, but not granted):
  WHO | KIND | RESOURCE | LAST SEEN | NOTE
  etl | connections:read | airflow_db | 2026-12-01 | granted at that time; deny wins, at p.yaml:1
  etl | connections:read | pager | 2026-12-01 | refused
  every Dag | connections:read | logs | no date | [logging] remote_log_conn_id names it
  moved | connections:read | crm | 2026-12-01 | let through; ran from the bundle other, which the policy does not name
  new_dag | variables:read | "a\x1b[2J\n" | 2026-12-01 | let through

Unused (granted, but not asked for):
  WHO | KIND | GRANT | WHERE | NOTE
  etl | connections:read | idle | p.yaml:5 | ran, and did not use it; a failure callback may need it
  every Dag | variables:read | nobodys | p.yaml:2 | not used in these logs, but the record is incomplete; a failure callback may need it
  monthly | connections:read | erp | p.yaml:6 | never ran in these logs
  moved | connections:read | crm | p.yaml:7 | ran, but not from the bundle main
  noisy | connections:read | perhaps | p.yaml:8 | ran, but the record is incomplete

Never seen to fail (so no failure callback's uses are known):
  WHO
  etl
  moved
  new_dag
  reader

On report (let through without a grant):
  WHO | WHERE | NOTE
  new_* | p.yaml:10 | until 2999-02-01T00:00:00Z; 1 grant seen to be missing
  overdue | p.yaml:11 | ended at 2020-02-01T00:00:00Z, and is enforced now; never ran in these logs

May reach more than is granted, through a trigger:
  WHO | TRIGGER | WHERE | NOTE
  new_* | any trigger | p.yaml:10 | needs no grant while on report

What each prefix covered:
  WHO | KIND | GRANT | WHERE | COVERED | LAST USED
  etl | connections:read | pg_* | p.yaml:5 | pg_a | 2026-12-10
  etl | connections:read | pg_* | p.yaml:5 | pg_b | 2026-12-01

Used (granted, and asked for):
  WHO | KIND | RESOURCE | LAST USED | GRANTED AT | NOTE
  any callback | connections:read | pager | 2026-12-01 | p.yaml:3
  etl | assets:write | orders (s3://orders) | 2026-12-01 | p.yaml:5
  etl | connections:read | pg_a | 2026-12-10 | p.yaml:5
  etl | connections:read | pg_b | 2026-12-01 | p.yaml:5
  reader | assets:read | orders (s3://orders) | 2026-12-01 | p.yaml:9
`, review(t, policyText, later, earlier))
}

func TestAnAssetThatTheLogsPairInTwoWaysIsNotMerged(t *testing.T) {
	text := review(t, "", use("a", "assets:write", "orders", "uri", "s3://o")+use("b", "assets:write", "other", "uri", "s3://o")+use("reader", "assets:read", "s3://o"))
	assert.Contains(t, text, "reader | assets:read | s3://o | ")
}

func TestWhoNamesEveryEntryThatReachesAResource(t *testing.T) {
	const grants = `deny: {connections: [PG_ADMIN]}
shared: {"variables:read": [pg_main]}
callbacks: {"connections:read": ["pg_m*"]}
dags:
  etl: {bundle: main, workers: [w1], grants: {"connections:read": ["pg_*", other]}}
  "team_*": {grants: {"connections:read": [PG_MAIN], "xcoms:read": [etl]}}
  overdue: {report_only_until: 2020-01-31}
`
	const heading = "  WHO | KIND | GRANT | WHERE | NOTE\n"
	const defers = `dags: {a: {grants: {"triggers:defer": [` + httpTrigger + `]}}, b: {grants: {"triggers:defer": [team.Trigger]}}}` + "\n"
	const beyond = "May reach more than is granted, through a trigger:\n  WHO | TRIGGER | WHERE | NOTE\n"
	const unchecked = "  a | " + httpTrigger + " | p.yaml:1 | is not held to the Dag's grants, since no file has check_triggers\n"
	const ownTrigger = "  b | team.Trigger | p.yaml:1 | is code that execauth does not know\n"
	for _, c := range []struct{ policy, name, want string }{
		{grants, "pg_main", "These entries reach pg_main:\n" + heading + `  every Dag | variables:read | pg_main | p.yaml:2
  any callback | connections:read | pg_m* | p.yaml:3
  etl | connections:read | pg_* | p.yaml:5 | only from the bundle main; names the workers ["w1"]
  team_* | connections:read | PG_MAIN | p.yaml:6 | another spelling, which a secrets backend may take for this name
`},
		{grants, "pg_admin", "pg_admin is denied to everyone, whatever is granted:\n  KIND | PATTERN | WHERE\n  connections | PG_ADMIN | p.yaml:1\n\nNo entry reaches pg_admin.\n\nThese grants do not count:\n" +
			heading + `  etl | connections:read | pg_* | p.yaml:5 | deny wins, at p.yaml:1; only from the bundle main; names the workers ["w1"]` + "\n"},
		{grants, "etl", "These entries reach etl:\n" + heading +
			"  team_* | xcoms:read | etl | p.yaml:6\n\nThe Dag etl needs no grant to read its own runs, or to read and write its own XComs.\n"},
		{grants, "nobodys", "No entry reaches nobodys.\n"},
		{"dags: {new: {report_only_until: 2999-01-31}}", "x", "These entries reach x:\n" + heading +
			"  new | any that is not denied or reserved | none needed | p.yaml:1 | on report until 2999-02-01T00:00:00Z\n\n" + beyond +
			"  new | any trigger | p.yaml:1 | needs no grant while on report\n"},
		{defers, "pg", "No grant allows pg, but a trigger may reach it.\n\n" + beyond + unchecked + ownTrigger},
		{defers + "check_triggers: true", "pg", "No grant allows pg, but a trigger may reach it.\n\n" + beyond + ownTrigger},
		{defers + "deny: {connections: [pg]}", "pg", "pg is denied to everyone, whatever is granted:\n  KIND | PATTERN | WHERE\n  connections | pg | p.yaml:2\n\n" +
			"No grant allows pg, but a trigger may reach it.\n\n" + beyond + unchecked + ownTrigger}, // auth_type can name any code.
		{"deny: {}", "x", "No entry reaches x.\n\nThis policy grants nothing. Without -seal-key, every task reaches whatever is not denied, and may defer to any code.\n"},
	} {
		assert.Equal(t, c.want, who(t, c.name, parse(c.policy)))
	}
}

// who returns the text of -who as [review] does, without the last line, which it checks.
func who(t *testing.T, name string, p *policy.Policy) string {
	t.Helper()
	var text strings.Builder
	require.NoError(t, usage.Who(name, p, &text))
	answer, last, found := strings.Cut(text.String(), "\nNo policy covers the Dag processor")
	assert.True(t, found && strings.Count(last, "\n") == 1, text.String())
	return padding.ReplaceAllString(answer, "$1 | ")
}

func TestWhoListsOtherSpellings(t *testing.T) {
	for _, c := range []struct {
		grant, name string
		want        bool
	}{
		{"/prod/db", "prod/db", true}, {"prod/db", "/prod//db/", true}, {"/prod/*", "prod/db", true}, {"paßword", "password", true}, {"password", "paßword", true},
		{"région ", "region", true}, {"%70g", "pg", true}, {"pg?x", "pg", true}, {"pg-main", "pg_main", true}, {"PG_*", "pg_main", true},
		{"prod/*", "prod", false}, {"prod/db", "proddb", false},
	} {
		text := who(t, c.name, parse(fmt.Sprintf(`shared: {"variables:read": [%q]}`, c.grant)))
		assert.Equal(t, c.want, strings.Contains(text, "another spelling"), "%+v", c)
	}
}

func TestAReservationIsShownWithWhomItAdmits(t *testing.T) {
	p := must(policy.Parse(policy.File{Name: "finance.yaml", Data: []byte(`reserve: {connections: ["payroll_*", idle], variables: [salary]}
dags:
  payroll: {bundle: finance, grants: {"connections:read": [payroll_db]}}
  audit: {grants: {"connections:read": ["pay*"], "variables:read": ["*"]}}`)},
		policy.File{Name: "other.yaml", Data: []byte(`dags: {other: &db {grants: {"connections:read": [payroll_db]}}, payroll: *db}`)}))
	assert.Equal(t, `payroll_db is reserved, and needs a grant in each of these files:
  KIND | PATTERN | WHERE
  connections | payroll_* | finance.yaml:1

These entries reach payroll_db:
  WHO | KIND | GRANT | WHERE | NOTE
  payroll | connections:read | payroll_db | finance.yaml:3 | only from the bundle finance
  audit | connections:read | pay* | finance.yaml:4
  audit | variables:read | * | finance.yaml:4

These grants do not count:
  WHO | KIND | GRANT | WHERE | NOTE
  other | connections:read | payroll_db | other.yaml:1 | reserved at finance.yaml:1
  payroll | connections:read | payroll_db | other.yaml:1 | reserved at finance.yaml:1
`, who(t, "payroll_db", p))

	r := must(usage.NewReview(save(t, starting+use("payroll", readConnection, "payroll_db", "bundle", "finance")+use("other", readConnection, "payroll_db", "outcome", "refused")), p, silent))
	var text strings.Builder
	require.NoError(t, r.Print(&text))
	for _, want := range []string{
		"other | connections:read | payroll_db | 2026-12-01 | refused; reserved at finance.yaml:1\n",
		"payroll | connections:read | payroll_db | other.yaml:1 | does not count: reserved at finance.yaml:1\n",
		"ADMITS\n  connections | idle | finance.yaml:1 | nobody\n  connections | payroll_* | finance.yaml:1 | audit, payroll (only from the bundle finance)\n  variables | salary | finance.yaml:1 | audit\n",
	} {
		assert.Contains(t, padding.ReplaceAllString(text.String(), "$1 | "), want)
	}

	text.Reset()
	require.NoError(t, usage.Print(&text, p))
	assert.Regexp(t, `^dags:\n  other:[^#]*\n--- # finance.yaml\nreserve:\n[^#]*  audit:`, text.String())
}

func TestAGrantThatOnlyARareEventNeedsSaysSo(t *testing.T) {
	text := review(t, `dags: {etl: {grants: {"triggers:defer": [m.T], "dagruns:clear": [child], "connections:read": [pg]}}}`, use("etl", "", "", "outcome", "task_failed"))
	for _, want := range []string{"; a sensor defers only when it must wait\n", "; a cleared task may need it", "pg | p.yaml:1 | ran, and did not use it\n"} {
		assert.Contains(t, text, want)
	}
}

func TestStrictFailsUnlessTheLogsShowThatNothingIsMissing(t *testing.T) {
	granted := starting + use("etl", readConnection, "pg")
	for log, want := range map[string]string{
		granted: "<nil>", granted + "another program's line\n": "<nil>",
		granted + use("etl", readConnection, "crm"): "the policy lacks 1 grant", granted + inJSON.line("log lines lost"): "the logs have a gap",
	} {
		assert.Contains(t, fmt.Sprint(must(usage.NewReview(save(t, log), parse(`shared: {"connections:read": [pg, idle]}`), silent)).Strict()), want)
	}
}

// BenchmarkManyDags shows that ten times the Dags, in ten times the files, take about ten times as long.
func BenchmarkManyDags(b *testing.B) {
	for _, dags := range []int{3000, 30_000} {
		var log strings.Builder
		var files []policy.File
		for team := range dags / 10 {
			text := fmt.Sprintf("reserve: {connections: [\"team%d_*\"]}\nshared: {\"variables:read\": [common%[1]d]}\ndags:\n", team)
			for i := range 10 {
				dag, db := fmt.Sprint("dag", 10*team+i), fmt.Sprintf("team%d_db", team)
				text += fmt.Sprintf("  %s: {bundle: main, grants: {\"connections:read\": [%s, idle]}}\n", dag, db)
				if i > 0 {
					log.WriteString(inJSON.started(dag, "main") + use(dag, readConnection, db, "bundle", "main") +
						use(dag, "variables:read", fmt.Sprint("common", team), "bundle", "main") + use(dag, "variables:read", "missing", "bundle", "main"))
				}
			}
			files = append(files, policy.File{Name: fmt.Sprint(team, ".yaml"), Data: []byte(text)})
		}
		p, names := must(policy.Parse(files...)), save(b, log.String())
		b.Run(fmt.Sprint("review/", dags), func(b *testing.B) {
			for b.Loop() {
				require.NoError(b, must(usage.NewReview(names, p, silent)).Print(io.Discard))
			}
		})
		b.Run(fmt.Sprint("learn/", dags), func(b *testing.B) {
			for b.Loop() {
				require.NoError(b, usage.Learn(names, p, "", "", io.Discard, silent))
			}
		})
	}
}

// A heapGauge is a log that measures the heap when it is told what was read. The reviewer is still whole then.
type heapGauge struct{ most int64 }

func (g *heapGauge) Write(line []byte) (int, error) {
	g.most = max(g.most, heapInUse())
	return len(line), nil
}

func TestMemoryFollowsTheDistinctUsesAndNotTheLog(t *testing.T) {
	var log strings.Builder
	for i := range 10_000 { // Each use has a long line, and each task an id of its own.
		log.WriteString(access(fmt.Sprint(i), "dag", fmt.Sprint("dag", i%500), "grant", "variables:read", "resource", "v", "run", strings.Repeat("r", 4000)))
		log.WriteString(access(fmt.Sprint("bare", i), "grant", readConnection, "resource", "logs", "bare", true))
	}
	names := save(t, log.String())
	log.Reset()

	var gauge heapGauge
	before, measuring := heapInUse(), slog.New(slog.NewTextHandler(&gauge, nil))
	r, err := usage.NewReview(names, parse(""), measuring)
	require.NoError(t, err)
	assert.Len(t, r.Missing, 501)
	assert.Less(t, gauge.most-before, int64(2<<20))
}

// BenchmarkReview reads a gigabyte about 1,000 Dags with 20 resources each.
func BenchmarkReview(b *testing.B) {
	var policyText strings.Builder
	policyText.WriteString("dags:\n")
	for i := range 1000 {
		fmt.Fprintf(&policyText, "  finance_daily_%d: {grants: {\"variables:read\": [\"setting_%d_1*\", idle]}}\n", i, i)
	}
	p := parse(policyText.String())

	for _, c := range []struct {
		name, wrapper string
		format
		audit bool
	}{
		{"audit/json", "plain", inJSON, true}, {"audit/text", "plain", inText, true}, {"audit/docker", "Docker's json-file", inJSON, true},
		{"record/json", "plain", inJSON, false}, {"record/text", "plain", inText, false},
	} {
		b.Run(c.name, func(b *testing.B) {
			var day strings.Builder
			for i := range 1000 * 20 {
				dag, variable, task := fmt.Sprint("finance_daily_", i%1000), fmt.Sprintf("setting_%d_%d", i%1000, i/1000), fmt.Sprintf("0193a5c2-7b1e-7c55-9d3e-%012d", i)
				lines := c.use(dag, "variables:read", variable, "bundle", "dags-folder")
				if c.audit {
					lines += c.line("dag access", "outcome", "allowed", "dag", dag, "run", "scheduled__2026-12-01T00:00:00+00:00", "bundle", "dags-folder",
						"grant", "variables:read", "resource", variable, "route", "/execution/variables/{variable_key:.+}", "subject", task)
					lines += strings.Repeat(c.line("auth decision", "stage", "authorize", "outcome", "allowed", "reason", "ok", "method", "PUT",
						"route", "/execution/task-instances/{task_instance_id}/heartbeat", "subject", task, "duration", 1834), 8)
				}
				day.WriteString(wrap(wrappers[c.wrapper], lines))
			}
			name := save(b, day.String())[0]
			var names []string
			for size := must(os.Stat(name)).Size(); int64(len(names))*size < 1e9; {
				names = append(names, name)
			}
			b.SetBytes(int64(len(names) * day.Len()))
			day.Reset()

			for b.Loop() {
				r := must(usage.NewReview(names, p, silent))
				require.Equal(b, 1000*20, len(r.Used)+len(r.Missing))
			}
		})
	}
}

func TestAGrantOfANameThatTwoFilesReserveSaysThatItNeedsBoth(t *testing.T) {
	p := must(policy.Parse(policy.File{Name: "a.yaml", Data: []byte(`{reserve: {connections: [db]}, shared: {"connections:read": [db]}}`)},
		policy.File{Name: "b.yaml", Data: []byte(`reserve: {connections: ["d*"]}`)}))
	assert.Contains(t, who(t, "db", p), "a.yaml:1 | only with a grant in b.yaml too\n")
}
