//go:build interop

package interop

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/gorilla/mux"
	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

// An answer is a response, in the words of differencesFile.
type answer struct {
	status  int
	verdict string // served, or the status and the refusal's text
	token   string // what became of the request's token
	fresh   string // the token that came back
}

const (
	served     = "served"
	noNewToken = "no new token"
	reissued   = "reissued"
	exchanged  = "exchanged"

	// From 3.4, Airflow gives this answer before the handler too, so it never counts as served.
	unknownTask = "404 Task Instance not found"
)

var differentialClient = &http.Client{
	Timeout:       time.Minute,
	Transport:     &http.Transport{DisableKeepAlives: true}, // Airflow hangs up after a 500.
	CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
}

func (p probe) ask(t *testing.T, server string, authorization []string) answer {
	t.Helper()
	e := p.endpoint
	req := testkit.Must(http.NewRequest(e.method, server+"/execution"+e.path, strings.NewReader(e.body)))
	req.Header = http.Header{"Authorization": authorization, "Content-Type": {"application/json"}}
	if p.version != "" {
		req.Header.Set("Airflow-API-Version", p.version)
	}
	resp, err := differentialClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()
	fresh := resp.Header.Get("Refreshed-API-Token")
	return answer{resp.StatusCode, e.verdict(resp), p.succession(fresh), fresh}
}

// verdict takes an error for the handler's only if it has a reason, since a router can answer 404 too.
func (e probedEndpoint) verdict(resp *http.Response) string {
	var text struct{ Detail string }
	var handlers struct {
		Detail struct{ Reason, Message string }
	}
	if body := testkit.Must(io.ReadAll(resp.Body)); resp.Header.Get("Content-Type") == "application/json" { // The Task SDK reads no other.
		_, _ = json.Unmarshal(body, &text), json.Unmarshal(body, &handlers) // At most one fits.
	}
	if fmt.Sprint(resp.StatusCode, " ", handlers.Detail.Message) == unknownTask {
		return unknownTask
	}
	if resp.StatusCode == e.served && (resp.StatusCode < http.StatusMultipleChoices || handlers.Detail.Reason != "") {
		return served
	}
	const invalid = "Invalid auth token: "
	if cause, found := strings.CutPrefix(text.Detail, invalid); found && cause != "Invalid claim: sub" {
		text.Detail = invalid + "…" // The words of PyJWT or pydantic, which may quote a claim.
	}
	return strings.TrimSpace(fmt.Sprint(resp.StatusCode, " ", text.Detail))
}

// succession says how a new token follows from the probe's.
func (p probe) succession(fresh string) string {
	if fresh == "" {
		return noNewToken
	}
	_, claims := testkit.Peek(fresh)
	scope := func(claims map[string]any) any {
		if scope, ok := claims["scope"]; ok && scope != (testkit.Absent{}) {
			return scope
		}
		return "execution"
	}
	how := reissued
	switch before, after := scope(p.claims), scope(claims); {
	case (before == "workload" || before == "callback") && after == "execution":
		how = exchanged
	case !reflect.DeepEqual(before, after):
		how = fmt.Sprint("given the scope ", after)
	}
	for _, name := range customClaims {
		want, had := p.claims[name]
		switch got, has := claims[name]; {
		case had && !has:
			return how + " without the claim"
		case !reflect.DeepEqual(want, got):
			return how + " with the claim changed"
		}
	}
	return how
}

func TestAnswersOfARouterOrAGuardDoNotCountAsServed(t *testing.T) {
	missing := probe{endpoint: startOf(testkit.B, http.StatusNotFound)}
	for want, h := range map[string]http.Handler{
		served:          handlerStatus(http.StatusNotFound),
		"404":           mux.NewRouter(),
		"404 Not Found": notFound(`"Not Found"`), // as Airflow's router does
		unknownTask:     noSuchTask,
	} {
		server := httptest.NewServer(h)
		assert.Equal(t, want, missing.ask(t, server.URL, nil).verdict)
		server.Close()
	}
}
