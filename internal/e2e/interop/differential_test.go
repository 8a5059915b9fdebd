//go:build interop

package interop

import (
	"database/sql"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/keys"
)

const differencesFile = "testdata/differences.md"

// A difference is a row of the table in differencesFile, for one release.
type difference struct{ request, ours, airflow string }

// anyRequest is the request of a row that holds for requests of every kind.
const anyRequest = "Any request"

func TestAnswersDifferFromAirflowsOnlyAsDocumented(t *testing.T) {
	listed, seen := documentedDifferences(t), map[difference]int{}
	answers := map[string]int{}
	var deployments, requests, differing int
	for i, algorithm := range testkit.Algorithms {
		t.Run(algorithm, func(t *testing.T) {
			signer, servers := startBothServers(t, algorithm)
			probes, sent, servedBefore := signer.tokenProbes(), map[string]bool{}, answers[served]
			if i == 0 { // The key plays no part in these.
				probes = append(probes, signer.routeProbes()...)
			}
			for _, p := range probes {
				if sent[p.String()] {
					continue // A request that two families both make counts once.
				}
				sent[p.String()] = true
				theirs, ours := servers.compare(t, p)
				answers[theirs.verdict]++
				answers[theirs.token]++
				found := differences(p.kind, ours, theirs)
				differing += min(len(found), 1)
				for _, d := range found {
					if general := (difference{anyRequest, d.ours, d.airflow}); !listed[d] && listed[general] {
						d = general
					}
					if seen[d]++; seen[d] == 1 && !listed[d] {
						t.Errorf("not in %s for %s: | %s | `%s` | `%s` | for %s", differencesFile, release, d.request, d.ours, d.airflow, p)
					}
				}
			}
			assert.Greater(t, answers[served], servedBefore, "Airflow served nothing under this key, so agreement means little")
			requests += len(sent)
			deployments++
		})
	}

	t.Logf("Airflow %s: %d requests; %d differ, in %d ways", release, requests, differing, len(seen))
	t.Logf("Airflow's answers: %v", answers)
	if deployments == len(testkit.Algorithms) { // -run may have chosen fewer.
		assert.Greater(t, requests, 2000)
		for _, answer := range answersToExpect() {
			assert.Positive(t, answers[answer], "Airflow never answered %q, so agreement means little", answer)
		}
		for d := range listed {
			assert.Positive(t, seen[d], "in %s for %s, but it no longer occurs: %+v", differencesFile, release, d)
		}
	}
}

func answersToExpect() []string {
	answers := []string{reissued, unknownTask, "401 Missing auth token", "403 Invalid auth token: …"}
	if releaseAtLeast(release, "3.2") {
		answers = append(answers, exchanged, "403 Token subject does not match task instance ID")
	}
	if releaseAtLeast(release, "3.3") {
		answers = append(answers, "403 Invalid auth token")
	}
	if releaseAtLeast(release, "3.4") {
		answers = append(answers, "403 Token subject does not match callback ID")
	}
	return answers
}

// differences compares new tokens only under one status, since a different status explains a different token.
func differences(request string, ours, theirs answer) (found []difference) {
	if ours.verdict != theirs.verdict {
		found = append(found, difference{request, ours.verdict, theirs.verdict})
	}
	if ours.status == theirs.status && ours.token != theirs.token {
		found = append(found, difference{request, ours.token, theirs.token})
	}
	return found
}

// bothServers are Airflow's API server and its lookalike, under one set of settings.
type bothServers struct {
	theirs, ours string
	validator    *tiToken.Validator
	database     *sql.DB // Airflow's
}

// startBothServers gives each kind of key other settings too, to cover more with three deployments.
func startBothServers(t *testing.T, algorithm string) (probeSigner, bothServers) {
	t.Helper()
	key, variable := keyFor(t, algorithm)
	signer := probeSigner{key: key}
	env := append(algorithmVariables(algorithm), variable, "AIRFLOW_VAR_REGION=eu", "AIRFLOW_CONN_PG=postgres://db",
		"AIRFLOW__LOGGING__LOGGING_LEVEL=CRITICAL") // A traceback for each refusal is slow.
	switch algorithm {
	case "RS256":
		signer.issuer = "prod"
		env = append(env, "AIRFLOW__API_AUTH__JWT_ISSUER=prod")
	case "EdDSA":
		env = append(env, "AIRFLOW__EXECUTION_API__JWT_AUDIENCE=urn:airflow.apache.org:task,second",
			"AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+rig.WriteFile(t, "jwks.json", testkit.Must(keys.MarshalJWKS(key))))
	}

	quiet := rig.WriteFile(t, "airflow_local_settings.py", testkit.Must(os.ReadFile("testdata/quiet_settings.py")))
	af := newAirflow(t, append(env, "PYTHONPATH="+filepath.Dir(quiet))...)
	servers := bothServers{theirs: af.startAPIServer("", "--apps", "execution")}
	servers.ours, servers.validator = startLookalike(t, af.env)
	af.seed()
	servers.database = af.openDatabase()
	started := rig.Send(probedStart.method, servers.theirs+"/execution"+probedStart.path, signer.token(time.Now(), nil), probedStart.body)
	require.Equal(t, http.StatusOK, started.Status, started.Body)
	return signer, servers
}

// compare asks both servers within one second of the clock, so that even a
// token at the very edge of a limit must get the same answer.
func (s bothServers) compare(t *testing.T, p probe) (theirs, ours answer) {
	t.Helper()
	for range 20 {
		if p.endpoint == probedCallback { // Airflow starts a callback only once.
			requeueCallback(t, s.database)
		}
		now := time.Now()
		authorization := p.authorization(now)
		theirs, ours = p.ask(t, s.theirs, authorization), p.ask(t, s.ours, authorization)
		if time.Now().Unix() == now.Unix() {
			s.checkNewTokens(t, p, theirs, ours)
			return theirs, ours
		}
	}
	require.FailNow(t, "the servers never both answered within a second", p.String())
	return theirs, ours
}

// checkNewTokens holds what no row of the table may excuse.
func (s bothServers) checkNewTokens(t *testing.T, p probe, theirs, ours answer) {
	t.Helper()
	if ours.token == exchanged {
		assert.Less(t, ours.status, http.StatusMultipleChoices, "work that did not start got an execution token: %s", p)
		next := probedHeartbeat(testkit.A)
		if p.endpoint == probedCallback {
			next = probedVariable
		}
		assert.Equal(t, served, probe{endpoint: next}.ask(t, s.theirs, []string{"Bearer " + ours.fresh}).verdict, "Airflow, on our token for %s", p)
	}
	if ours.fresh == "" || theirs.fresh == "" {
		return
	}
	ourToken, err := s.validator.Validate(t.Context(), ours.fresh)
	require.NoError(t, err, p)
	theirToken, err := s.validator.Validate(t.Context(), theirs.fresh)
	require.NoError(t, err, p)
	assert.Equal(t, theirToken.ID(), ourToken.ID(), p)
	// A token that is presented twice within a second gets one successor.
	assert.WithinDuration(t, theirToken.ExpiresAt(), ourToken.ExpiresAt(), time.Second, p)
}

// documentedDifferences reads this release's column. A cell that is not code, such as a dash, lists nothing.
func documentedDifferences(t *testing.T) map[difference]bool {
	t.Helper()
	const heading = "| Request | execauth |"
	_, table, found := strings.Cut(string(testkit.Must(os.ReadFile(differencesFile))), heading)
	require.True(t, found, "%s has lost its table", differencesFile)
	table, _, _ = strings.Cut(heading+table, "\n\n")
	var rows [][]string
	for line := range strings.Lines(table) {
		rows = append(rows, strings.Split(strings.Trim(line, "| \n"), " | "))
	}
	column := slices.Index(rows[0], release)
	require.Positive(t, column, "the table has no column for %s", release)

	listed := map[difference]bool{}
	for _, cells := range rows[2:] {
		require.Len(t, cells, len(rows[0]), "a difference needs a request, every answer and a reason: %q", cells)
		if strings.HasPrefix(cells[column], "`") {
			listed[difference{cells[0], strings.Trim(cells[1], "`"), strings.Trim(cells[column], "`")}] = true
		}
	}
	return listed
}
