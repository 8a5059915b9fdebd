package main

import (
	"compress/gzip"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/policy"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const refreshedHeader = "Refreshed-API-Token"

// A sealedRig is a gateway with -seal-key. In its mock Airflow, task A is of the
// Dag etl and task B of the Dag other. The mock renews the token on every answer.
type sealedRig struct {
	t       testing.TB
	tokens  *tokentest.Issuer
	gateway *gateway
	handler http.Handler
	twin    http.Handler // if set, it gets each call too
	worker  *tls.ConnectionState
	policy  atomic.Pointer[policy.Policy]
	keyFile string
	log     logBuffer

	ended, noBundles atomic.Bool
	failedLookUps    atomic.Int32           // how many of the next look-ups of a bundle get 503
	forwarded        atomic.Pointer[string] // the last request and its body
}

func newSealedRig(tb testing.TB, o options, policyText string) *sealedRig {
	tb.Helper()
	r := &sealedRig{t: tb, tokens: tokentest.New(tb, tokentest.WithSecret(strings.Repeat("s", 64))), keyFile: filepath.Join(tb.TempDir(), "seal.key")}
	r.setPolicy(policyText)
	require.NoError(tb, os.WriteFile(r.keyFile, []byte(strings.Repeat("k", 32)), 0o600))
	airflow := httptest.NewServer(http.HandlerFunc(r.airflow))
	tb.Cleanup(airflow.Close)

	o.sealKeys = []string{r.keyFile}
	r.gateway = newTestGateway(o, r.tokens.Validator, r.policy.Load, slog.New(slog.NewJSONHandler(&r.log, nil)))
	withUpstreams(airflow.URL)(r.gateway)
	require.NoError(tb, r.gateway.startSealing())
	r.handler = must(r.gateway.api())
	if !o.reportOnly {
		r.twin = must(newProxy(must(url.Parse(airflow.URL)), r.tokens.Validator, r.policy.Load, must(os.ReadFile(r.keyFile))))
	}
	return r
}

func (r *sealedRig) setPolicy(text string) { r.policy.Store(parse(text)) }

func (r *sealedRig) airflow(w http.ResponseWriter, req *http.Request) {
	w.Header().Set(refreshedHeader, "a.bare.token")
	tok, err := r.tokens.Validator.Validate(req.Context(), strings.TrimPrefix(req.Header.Get("Authorization"), "Bearer "))
	if err != nil {
		w.WriteHeader(http.StatusTeapot)
		return
	}
	w.Header().Set(refreshedHeader, r.tokens.Token(tiToken.Claims{Subject: tok.Subject()}))
	if req.Header.Get("Airflow-API-Version") == "2026-04-06" {
		switch {
		case r.failedLookUps.Add(-1) >= 0:
			w.WriteHeader(http.StatusServiceUnavailable)
		case r.noBundles.Load():
			w.WriteHeader(http.StatusNotFound)
		default:
			fmt.Fprint(w, `{"bundle_name": "main"}`)
		}
		return
	}
	r.forwarded.Store(new(req.Method + " " + req.RequestURI + " " + string(must(io.ReadAll(req.Body)))))

	switch action := strings.TrimPrefix(req.URL.Path, "/execution/task-instances/"+tok.Subject()); {
	case r.ended.Load() && (action == "/run" || action == "/heartbeat"):
		w.WriteHeader(http.StatusConflict)
	case action == "/run":
		var out io.Writer = w
		if strings.Contains(req.Header.Get("Accept-Encoding"), "gzip") {
			zipped := gzip.NewWriter(w)
			defer zipped.Close()
			out = zipped
		}
		fmt.Fprintf(out, `{"dag_run": {"dag_id": %q, "run_id": "r1"}}`, map[string]string{idA: "etl", idB: "other"}[tok.Subject()])
	default:
		w.WriteHeader(http.StatusNoContent)
	}
}

// call sends a request such as "GET /path body", below the root. {A} stands for task A's id.
func (r *sealedRig) call(credential, request string) (answer *httptest.ResponseRecorder, passed bool) {
	answer, passed = r.callAt(r.handler, credential, request)
	if r.twin != nil {
		verdict := func(answer *httptest.ResponseRecorder, passed bool) []any {
			return []any{answer.Code, answer.Body.String(), passed, strings.Count(answer.Header().Get(refreshedHeader), ".")}
		}
		assert.Equal(r.t, verdict(answer, passed), verdict(r.callAt(r.twin, credential, request)), "the twin, on %.200s", request)
	}
	return answer, passed
}

func (r *sealedRig) callAt(h http.Handler, credential, request string) (answer *httptest.ResponseRecorder, passed bool) {
	parts := append(strings.SplitN(strings.NewReplacer("{A}", idA, "{B}", idB).Replace(request), " ", 3), "")
	req, answer := httptest.NewRequest(parts[0], "/execution"+parts[1], strings.NewReader(parts[2])), httptest.NewRecorder()
	req.Header.Set("Authorization", "Bearer "+credential)
	req.Header.Set("Accept-Encoding", "gzip")
	r.forwarded.Store(nil)
	req.TLS = r.worker
	h.ServeHTTP(answer, req)
	if got := r.forwarded.Load(); got != nil && answer.Code != http.StatusOK {
		assert.True(r.t, strings.HasSuffix(*got, " "+parts[2]), "the body arrives whole")
	}
	return answer, r.forwarded.Load() != nil
}

// start starts task A.
func (r *sealedRig) start() (envelope string) {
	answer, _ := r.call(r.tokens.Token(tiToken.Claims{Subject: idA, Scope: tiToken.ScopeWorkload}), "PATCH /task-instances/{A}/run")
	require.Equal(r.t, http.StatusOK, answer.Code, answer.Body)
	return answer.Header().Get(refreshedHeader)
}

func (r *sealedRig) expect(allowed bool, credential string, requests ...string) {
	r.t.Helper()
	for _, request := range requests {
		answer, passed := r.call(credential, request)
		assert.Equal(r.t, allowed, passed, "%.200s: %s", request, answer.Body)
		assert.Equal(r.t, !allowed, answer.Code == http.StatusForbidden, "%.200s: %d", request, answer.Code)
	}
}

// decisions returns the lines of the log that are not the record of use.
func (r *sealedRig) decisions() []string {
	return slices.DeleteFunc(slices.Collect(strings.Lines(r.log.String())), func(line string) bool { return strings.Contains(line, `"msg":"dag use"`) })
}

func (r *sealedRig) lastLine() (line map[string]any) {
	lines := r.decisions()
	require.NoError(r.t, json.Unmarshal([]byte(lines[len(lines)-1]), &line))
	return line
}
