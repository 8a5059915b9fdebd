//go:build interop

package interop

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

// A difference is a row of the table in docs/compatibility.md.
type difference struct{ request, airflow, ours string }

func TestAnswersDifferFromAirflowsOnlyAsDocumented(t *testing.T) {
	listed, seen := documentedDifferences(t), map[difference]int{}
	var deployments, requests, differing int
	for _, algorithm := range testkit.Algorithms {
		t.Run(algorithm, func(t *testing.T) {
			signer, env := differentialDeployment(t, algorithm)
			a := newAirflow(t, append(env, "AIRFLOW_VAR_REGION=eu")...)
			theirs, ours := a.startAPIServer(""), startLookalike(t, a.env)

			answers := map[string]int{}
			for _, p := range signer.probes() {
				d := p.compare(t, theirs, ours)
				requests++
				answers[d.airflow]++
				if d.airflow != d.ours {
					differing++
					seen[d]++
					assert.True(t, listed[d], "not in docs/compatibility.md: | %s | `%s` | `%s` | (%s)", d.request, d.airflow, d.ours, p.name)
				}
			}
			for _, answer := range []string{"served", "served, reissued", "401 Missing auth token", "403 Invalid auth token"} {
				assert.Positive(t, answers[answer], "Airflow never answered %q, so agreement means little", answer)
			}
			deployments++
		})
	}

	t.Logf("%d requests; %d differ, in %d ways", requests, differing, len(seen))
	if deployments == len(testkit.Algorithms) { // -run may have chosen fewer.
		assert.GreaterOrEqual(t, requests, 300)
		for d := range listed {
			assert.Positive(t, seen[d], "in docs/compatibility.md, but it no longer occurs: %+v", d)
		}
	}
}

// differentialDeployment gives each kind of key other settings too, to cover more with three servers.
func differentialDeployment(t *testing.T, algorithm string) (probeSigner, []string) {
	t.Helper()
	key, variable := keyFor(t, algorithm)
	signer, env := probeSigner{key: key}, []string{variable}
	switch algorithm {
	case "RS256":
		signer.issuer = "prod"
		env = append(env, "AIRFLOW__API_AUTH__JWT_ISSUER=prod")
	case "EdDSA":
		env = append(env, "AIRFLOW__EXECUTION_API__JWT_AUDIENCE=urn:airflow.apache.org:task,second",
			"AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+rig.WriteFile(t, "jwks.json", testkit.Must(keys.MarshalJWKS(key))))
	}
	return signer, env
}

// startLookalike serves the probed routes from this library, under Airflow's settings.
func startLookalike(t *testing.T, env []string) string {
	t.Helper()
	settings, err := config.Load(t.Context(), config.Options{Environ: env, Logger: testkit.Quiet})
	require.NoError(t, err)
	t.Cleanup(settings.Close)
	val, gen := testkit.Must(tiToken.NewValidator(settings.Execution)), testkit.Must(tiToken.NewGenerator(settings.Execution))

	router := mux.NewRouter()
	ctSelf := middleware.SelfCheck{Scope: "ct:self", Variable: "connection_test_id", Noun: "connection test ID"}
	api := route.New(router, middleware.JWTBearer(val, middleware.WithLogger(testkit.Quiet)), reissue.ReissueMiddleware(gen)).
		Define(middleware.Vocabulary{SelfChecks: []middleware.SelfCheck{ctSelf}}).Group("/execution")
	// Airflow's database is empty, so its handlers find no task and no connection test.
	found, missing := testkit.Status(http.StatusOK), testkit.Status(http.StatusNotFound)
	api.Public(http.MethodGet, "/health", found)
	api.Handle(http.MethodGet, "/variables/{key:.+}", found)
	api.Handle(http.MethodPut, "/task-instances/{task_instance_id}/heartbeat", missing)
	api.Handle(http.MethodPatch, "/task-instances/{task_instance_id}/run", reissue.Exchange(gen)(missing), "token:workload")
	api.Handle(http.MethodGet, "/connection-tests/{connection_test_id}/connection", missing, "only:workload")

	server := httptest.NewServer(router)
	t.Cleanup(server.Close)
	return server.URL
}

// compare asks both servers within one second of the clock, so that even a
// token at the very edge of a limit must get the same answer.
func (p probe) compare(t *testing.T, theirs, ours string) difference {
	t.Helper()
	for range 20 {
		now := time.Now()
		authorization := p.authorization(now)
		d := difference{p.kind, p.endpoint.ask(t, theirs, authorization), p.endpoint.ask(t, ours, authorization)}
		if time.Now().Unix() == now.Unix() {
			return d
		}
	}
	require.FailNow(t, "the servers never both answered within a second", p.name)
	return difference{}
}

var differentialClient = &http.Client{
	Timeout:       time.Minute,
	Transport:     &http.Transport{DisableKeepAlives: true}, // Airflow hangs up after a 500.
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

// ask sums up an answer: "served" or the status and refusal text, and whether a token came back.
func (e probedEndpoint) ask(t *testing.T, server string, authorization []string) string {
	t.Helper()
	req := testkit.Must(http.NewRequest(e.method, server+"/execution"+e.path, strings.NewReader(e.body)))
	req.Header = http.Header{"Authorization": authorization, "Content-Type": {"application/json"}}
	resp, err := differentialClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	body := testkit.Must(io.ReadAll(resp.Body))

	var refusal struct{ Detail string }
	if resp.Header.Get("Content-Type") == "application/json" { // The Task SDK reads no other.
		_ = json.Unmarshal(body, &refusal) // A handler's own answer has no such text.
	}
	if text, _, more := strings.Cut(refusal.Detail, ": 1 validation error"); more {
		refusal.Detail = text + ": …" // Pydantic's report, which quotes the claim.
	}
	answer := strings.TrimSpace(fmt.Sprint(resp.StatusCode, " ", refusal.Detail))
	if resp.StatusCode == e.served && refusal.Detail == "" {
		answer = "served"
	}
	if resp.Header.Get("Refreshed-API-Token") != "" {
		answer += ", reissued"
	}
	return answer
}

func documentedDifferences(t *testing.T) map[difference]bool {
	t.Helper()
	doc, err := os.ReadFile("../../../docs/compatibility.md")
	require.NoError(t, err)
	_, table, found := strings.Cut(string(doc), "| Request | Airflow | execauth | Why |\n|---|---|---|---|\n")
	require.True(t, found, "docs/compatibility.md has lost its table of differences")
	table, _, _ = strings.Cut(table, "\n\n")

	listed := map[difference]bool{}
	for row := range strings.Lines(table) {
		cells := strings.Split(strings.Trim(row, "| \n"), " | ")
		require.Len(t, cells, 4, "a difference needs a request, two answers and a reason: %s", row)
		listed[difference{cells[0], strings.Trim(cells[1], "`"), strings.Trim(cells[2], "`")}] = true
	}
	return listed
}
