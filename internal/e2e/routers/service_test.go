package routers

import (
	"context"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/middleware/rest"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/route/execution"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

type wrapper = func(http.Handler) http.Handler

// An ending is a way to end a request. Each router's handler does it in that router's own manner.
type ending string

const (
	writes                      ending = "writes"
	writesAnError               ending = "writes an error"
	streams                     ending = "streams"
	setsSuccess                 ending = "sets only a success"
	setsFailure                 ending = "sets only a failure"
	saysNothing                 ending = "says nothing"
	leavesAnError               ending = "returns or records an error"
	setsSuccessButLeavesAnError ending = "sets a success, and then leaves an error"
	aborts                      ending = "aborts"
	panics                      ending = "panics"
	setsSuccessButPanics        ending = "sets a success, and then panics"
)

// endings has the status that each gives with no middleware of ours.
// Under some routers, one that aborts gives no response at all.
var endings = map[ending]int{
	writes: 200, writesAnError: 409, streams: 200, setsSuccess: 204, setsFailure: 409, saysNothing: 200,
	leavesAnError: 409, setsSuccessButLeavesAnError: 409, aborts: 409, panics: 500, setsSuccessButPanics: 500,
}

const (
	payload        = "the handler's own words"
	colonRun       = "/execution/task-instances/:task_instance_id/run"
	colonHeartbeat = "/execution/task-instances/:task_instance_id/heartbeat"
)

// A service is one mounting on a real server. It serves one request at a time.
type service struct {
	t       *testing.T
	tokens  *tokentest.Issuer
	gen     *tiToken.Generator
	val     *tiToken.Validator
	api     *execution.API
	auth    *rest.Auth
	options []middleware.Option
	server  *httptest.Server
	ended   chan struct{}

	mu   sync.Mutex
	seen outcome
}

// An outcome is what the client and the server saw of one request.
type outcome struct {
	status    int // zero if the connection was cut
	header    http.Header
	body      string
	fresh     string
	reached   bool
	decisions []audit.Decision
}

func start(t *testing.T, mount func(*service) http.Handler, http2 bool) *service {
	t.Helper()
	s := &service{t: t, tokens: tokentest.New(t, tokentest.WithSecret(testkit.Secret)), ended: make(chan struct{}, 1)}
	s.gen, s.val = s.tokens.Generator, s.tokens.Validator
	observe := func(_ context.Context, d audit.Decision) {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.seen.decisions = append(s.seen.decisions, d)
	}
	s.options = []middleware.Option{middleware.WithLogger(testkit.Quiet), middleware.WithObserver(observe)}
	s.auth = testkit.Must(rest.New(rest.Config{
		Tokens: tiToken.Config{Key: testkit.Key("HS512"), Now: s.tokens.Now, Logger: testkit.Quiet}, Observer: observe,
		Refresh: func(_ context.Context, user rest.User) (rest.User, error) { return user, nil },
	}))
	t.Cleanup(s.auth.Close)
	rules := testkit.Must(policy.Parse(policy.File{Data: []byte(`dags: {etl: {grants: {"connections:read": [pg]}}}`)}))
	s.api = testkit.Must(execution.New(execution.Config{
		Authenticate: func(next http.Handler) http.Handler { return s.bearer()(reissue.ReissueMiddleware(s.gen)(next)) },
		Policy:       func() *policy.Policy { return rules },
		CallerOf:     func(*http.Request) (policy.Caller, bool, error) { return policy.Caller{DagID: "etl"}, true, nil },
	}))

	h := mount(s)
	s.server = httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		defer func() { s.ended <- struct{}{} }()
		h.ServeHTTP(w, r)
	}))
	s.server.Config.ErrorLog = log.New(io.Discard, "", 0)
	s.server.EnableHTTP2 = http2
	s.server.StartTLS()
	t.Cleanup(s.server.Close)
	return s
}

func (s *service) bearer() wrapper { return middleware.JWTBearer(s.val, s.options...) }

// reach notes that a handler has run, and tells it how to end.
func (s *service) reach(w http.ResponseWriter, r *http.Request) ending {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.seen.reached = true
	w.Header().Set("Cache-Control", "max-age=60")
	return ending(r.Header.Get("Ending"))
}

func (s *service) call(method, path string, end ending, headers ...string) outcome {
	s.t.Helper()
	// With a body that cannot be rewound, the client never tries again.
	req := testkit.Must(http.NewRequestWithContext(s.t.Context(), method, s.server.URL+path, io.NopCloser(strings.NewReader("{}"))))
	req.Header.Set("Ending", string(end))
	for pair := range slices.Chunk(headers, 2) {
		req.Header.Set(pair[0], pair[1])
	}
	var got outcome
	if resp, err := s.server.Client().Do(req); err == nil {
		defer resp.Body.Close()
		require.Equal(s.t, s.server.EnableHTTP2, resp.ProtoMajor == 2)
		body, _ := io.ReadAll(resp.Body)
		got = outcome{status: resp.StatusCode, header: resp.Header, body: string(body), fresh: resp.Header.Get("Refreshed-API-Token")}
	}

	<-s.ended
	s.mu.Lock()
	defer s.mu.Unlock()
	got.reached, got.decisions, s.seen = s.seen.reached, s.seen.decisions, outcome{}
	return got
}

// token returns the header of a token as Airflow issues it, for task A, that is due for renewal or exchange.
func (s *service) token(scope tiToken.Scope) []string {
	raw := s.tokens.Token(tiToken.Claims{Subject: testkit.A, Scope: scope})
	s.tokens.Advance(9 * time.Minute)
	return []string{"Authorization", "Bearer " + raw}
}

func (s *service) run(task string, end ending) outcome {
	return s.call(http.MethodPatch, "/execution/task-instances/"+task+"/run", end, s.token(tiToken.ScopeWorkload)...)
}

func (s *service) heartbeat(task string, end ending) outcome {
	return s.call(http.MethodPut, "/execution/task-instances/"+task+"/heartbeat", end, s.token(tiToken.ScopeExecution)...)
}

func (o outcome) succeeded() bool { return o.status >= 200 && o.status < 300 }

// decided returns the decisions of one outcome, in these stages.
func (o outcome) decided(result audit.Outcome, stages ...audit.Stage) []audit.Decision {
	return slices.DeleteFunc(slices.Clone(o.decisions), func(d audit.Decision) bool {
		return d.Outcome != result || !slices.Contains(stages, d.Stage)
	})
}

// advice is what the log would tell whoever mounted it.
func (o outcome) advice() (text string) {
	for _, d := range o.decided(audit.Failed, audit.Authorize, audit.Exchange, audit.Reissue) {
		text += d.Err.Error() + "\n"
	}
	return text
}
