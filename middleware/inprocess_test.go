package middleware_test

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue/worker"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

func api(is *tokentest.Issuer) http.Handler {
	r := http.NewServeMux()
	r.Handle("/me", middleware.RequireAuth()(whoami))
	r.Handle("/ti/{task_instance_id}", middleware.RequireAuth("ti:self")(middleware.Authorize(middleware.Grant("k", "task_instance_id"))(whoami)))
	r.Handle("/workloads", middleware.RequireAuth("only:workload")(passed))
	r.Handle("/c/{id}", connection)
	bearer := middleware.JWTBearer(is.Validator, quiet, middleware.WithStrictGrants())
	return bearer(bearer(r))
}

func get(ctx context.Context, transport http.RoundTripper, url string) string {
	resp, err := (&http.Client{Transport: transport}).Do(testkit.Must(http.NewRequestWithContext(ctx, http.MethodGet, url, nil)))
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Sprint(resp.StatusCode)
	}
	return string(testkit.Must(io.ReadAll(resp.Body)))
}

const nilID = "00000000-0000-0000-0000-000000000000"

func TestAnInProcessCallerNeedsNoToken(t *testing.T) {
	transport := middleware.InProcess(api(tokentest.New(t)))
	for path, want := range map[string]string{
		"/me": nilID, "/ti/" + testkit.B: testkit.B, "/ti/not-an-id": "403", "/c/pg_a": "204", "/workloads": "403", "/unknown": "404",
	} {
		assert.Equal(t, want, get(t.Context(), transport, "http://in-process"+path), path)
	}
	assert.Equal(t, nilID, get(t.Context(), transport, "http://in-process/me"), "no id lingers")
}

func TestAnInProcessRequestWithATokenIsJudgedByIt(t *testing.T) {
	is := tokentest.New(t)
	with := func(token string) http.RoundTripper {
		return testkit.Must(worker.NewTransport("http://in-process", token, middleware.InProcess(api(is))))
	}
	assert.Equal(t, "403", get(t.Context(), with("junk"), "http://in-process/me"))
	own := with(is.Token(tiToken.Claims{Subject: testkit.A}))
	assert.Equal(t, testkit.A, get(t.Context(), own, "http://in-process/me"))
	assert.Equal(t, "403", get(t.Context(), own, "http://in-process/ti/"+testkit.B))

	addsOne := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r.Header.Set("Authorization", "Bearer junk")
		api(is).ServeHTTP(w, r)
	})
	assert.Equal(t, "403", get(t.Context(), middleware.InProcess(addsOne), "http://in-process/me"))
}

func TestAnInProcessCallerIsOneTaskAtATimeAndIsObservedOnce(t *testing.T) {
	var reasons []audit.Reason
	bearer := middleware.JWTBearer(tokentest.New(t).Validator, quiet,
		middleware.WithObserver(func(_ context.Context, d audit.Decision) { reasons = append(reasons, d.Reason) }))
	r := http.NewServeMux()
	r.Handle("/{task_instance_id}/{connection_test_id}", bearer(bearer(custom.RequireAuth("ti:self", "ct:self")(whoami))))

	assert.Equal(t, testkit.A, get(t.Context(), middleware.InProcess(r), "http://in-process/"+testkit.A+"/"+testkit.A))
	assert.Equal(t, "403", get(t.Context(), middleware.InProcess(r), "http://in-process/"+testkit.A+"/"+testkit.B))
	assert.Equal(t, []audit.Reason{audit.InProcess, audit.OK, audit.InProcess, audit.WrongSubject}, reasons)
}

func TestAConfinedCallerHasOnlyItsClaims(t *testing.T) {
	h := api(tokentest.New(t))
	transport, err := middleware.InProcessAs(h, tiToken.Claims{
		Subject: testkit.A, Team: "a", Grants: tiToken.Grants{"connections:read": {"pg_*"}, "k": {"*"}},
	})
	require.NoError(t, err)
	for path, want := range map[string]string{
		"/ti/" + testkit.A: testkit.A, "/ti/" + testkit.B: "403", "/c/pg_a": "204", "/c/pg_b": "403", "/c/aws": "403",
	} {
		assert.Equal(t, want, get(t.Context(), transport, "http://in-process"+path), path)
	}

	_, err = middleware.InProcessAs(h, tiToken.Claims{Grants: tiToken.Grants{"k": {"a*b"}}})
	assert.ErrorContains(t, err, "a*b")
}

func TestAConfinedCallerInheritsNothingFromItsContext(t *testing.T) {
	confined := testkit.Must(middleware.InProcessAs(api(tokentest.New(t)), tiToken.Claims{Grants: tiToken.Grants{}}))
	type key struct{}
	outer := middleware.InProcess(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Context().Value(key{}), " ", get(r.Context(), confined, "http://in-process/c/aws"))
	}))
	assert.Equal(t, "<nil> 403", get(context.WithValue(t.Context(), key{}, "value"), outer, "http://in-process/"))
}

func TestTrustDoesNotPassToATokenThatAHandlerPutsInItsPlace(t *testing.T) {
	other, _ := tiToken.FromContext(tokentest.New(t).Request("GET", "/", nil, tiToken.Claims{Grants: tiToken.Grants{}}).Context())
	r := http.NewServeMux()
	r.HandleFunc("/c/{id}", func(w http.ResponseWriter, r *http.Request) {
		connection.ServeHTTP(w, r.WithContext(tiToken.NewContext(r.Context(), other)))
	})
	captureDefaultLog(t)
	assert.Equal(t, "403", get(t.Context(), middleware.InProcess(r), "http://in-process/c/aws"))
}

func TestNothingOverANetworkCanImitateIt(t *testing.T) {
	h := api(tokentest.New(t))
	// The worst case: a server that lives on an in-process request's context gets a copy of that request.
	replay := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, copied *http.Request) {
			copied.RemoteAddr, copied.Host, copied.Header = r.RemoteAddr, r.Host, r.Header
			h.ServeHTTP(w, copied)
		}))
		server.Config.BaseContext = func(net.Listener) context.Context { return r.Context() }
		server.Start()
		defer server.Close()
		fmt.Fprint(w, get(r.Context(), server.Client().Transport, server.URL+"/me"))
	})
	assert.Equal(t, "401", get(t.Context(), middleware.InProcess(replay), "http://in-process/"))
}

func TestInProcessBehavesLikeAServer(t *testing.T) {
	client := &http.Client{Transport: middleware.InProcess(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/panic" {
			panic("oops")
		}
		w.WriteHeader(http.StatusEarlyHints)
		w.Header().Set("Seen", r.Method+" "+r.Host+" "+r.RequestURI)
		w.WriteHeader(http.StatusCreated)
		w.Header().Set("Seen", "too late")
		_, _ = io.Copy(w, r.Body)
	}))}

	resp, err := client.Post("http://api/a%2Fb?c=d", "text/plain", strings.NewReader("body"))
	require.NoError(t, err)
	defer resp.Body.Close()
	assert.Equal(t, "201 Created", resp.Status)
	assert.Equal(t, "POST api /a%2Fb?c=d", resp.Header.Get("Seen"))
	assert.Equal(t, "body", string(testkit.Must(io.ReadAll(resp.Body))))

	assert.Contains(t, get(t.Context(), client.Transport, "http://api/panic"), "panicked: oops")
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	assert.Contains(t, get(ended, client.Transport, "http://api/panic"), "context canceled")
}
