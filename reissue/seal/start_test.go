package seal_test

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

// answering is an Airflow that sends a token, unless that is empty, and a body.
func answering(token, body string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		if token != "" {
			w.Header().Set(header, token)
		}
		w.Header().Set("Content-Length", strconv.Itoa(len(body)))
		_, _ = io.WriteString(w, body)
	}
}

func TestATaskThatIsNotAdmittedGetsNeitherAnswerNorEnvelope(t *testing.T) {
	for want, fault := range map[int]error{
		http.StatusOK:                 nil,
		http.StatusForbidden:          fmt.Errorf("%w: not here", middleware.ErrForbidden),
		http.StatusTeapot:             &middleware.Refusal{Status: http.StatusTeapot},
		http.StatusServiceUnavailable: errors.New("the look-up failed"),
	} {
		sealer := testkit.Must(seal.New(seal.Config{
			Keys: [][]byte{keyA}, Logger: testkit.Quiet, Admit: func(*http.Request, string) (string, error) { return "main", fault },
		}))
		got := testkit.Call(sealer.Start(answering(inner, started)), "PATCH", "/run", queued)
		assert.Equal(t, want, got.Code)
		task, _, err := sealer.Unseal(got.Header().Get(header))
		if fault == nil {
			require.NoError(t, err)
			assert.Equal(t, "main", task.Bundle)
		} else {
			assert.Empty(t, got.Header().Get(header))
			assert.NotContains(t, got.Body.String(), "etl")
		}
	}

	_, err := seal.New(seal.Config{
		Keys: [][]byte{keyA}, Admit: func(*http.Request, string) (string, error) { return "", nil },
		Bundle: func(*http.Request, string) string { return "" },
	})
	assert.ErrorContains(t, err, "not both")
}

func TestAnEnvelopeVouchesOnlyForItsOwnDagAtARepeatedRun(t *testing.T) {
	p := newProxy(keyA)
	ofEtl, ofNoDag := p.start(), p.call("/heartbeat", inner, http.StatusNoContent, "").Header.Get(header)
	p.body = strings.Replace(started, "etl", "payroll", 1)
	for _, envelope := range []string{ofEtl, ofNoDag} {
		p.asked = nil
		task, _ := p.unseal(t, p.call("/run", envelope, http.StatusOK, "").Header.Get(header))
		assert.Equal(t, []string{"payroll", "main"}, []string{task.DagID, task.Bundle})
		assert.Equal(t, []string{"payroll Bearer " + inner}, p.asked, "the task must be admitted as one of that Dag")
	}
}

func TestALateBundleIsSealedAtTheNextHeartbeatAndNeverReplaced(t *testing.T) {
	sealer := testkit.Must(seal.New(seal.Config{Keys: [][]byte{keyA}, Logger: testkit.Quiet}))
	// beat returns the bundle that a handler sees, and the new envelope.
	beat := func(credential, late string) (seen, envelope string) {
		airflow := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			task, _ := seal.FromContext(r.Context())
			seen = task.Bundle
			w.WriteHeader(http.StatusNoContent)
		})
		answer := testkit.Call(sealer.Open(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			sealer.Renew(airflow).ServeHTTP(w, seal.WithBundle(r, late))
		})), "PUT", "/heartbeat", credential)
		return seen, answer.Header().Get(header)
	}
	expect := func(wantSeen string, wantNew bool, credential, late string) (envelope string) {
		t.Helper()
		seen, envelope := beat(credential, late)
		assert.Equal(t, []any{wantSeen, wantNew}, []any{seen, envelope != ""})
		return envelope
	}

	first := testkit.Call(sealer.Start(answering(inner, started)), "PATCH", "/run", queued).Header().Get(header)
	second := expect("main", true, first, "main")
	expect("", false, first, "") // The envelope that the Sealer remembers has not changed.
	expect("main", false, second, "other")
	ofNoDag := expect("", true, inner, "main")
	expect("", false, ofNoDag, "main")
}

func TestOnlyACallbacksTokenGetsACallbacksEnvelope(t *testing.T) {
	sealer := testkit.Must(seal.New(seal.Config{Keys: [][]byte{keyA}, Logger: testkit.Quiet}))
	start := func(scope tiToken.Scope, airflow http.Handler) *httptest.ResponseRecorder {
		rec := httptest.NewRecorder()
		sealer.Start(airflow).ServeHTTP(rec, tokentest.New(t).Request("PATCH", "/run", nil, tiToken.Claims{Scope: scope}))
		return rec
	}
	task, token, err := sealer.Unseal(start(tiToken.ScopeCallback, answering(inner, "")).Header().Get(header))
	require.NoError(t, err)
	assert.Equal(t, []any{true, "", inner}, []any{task.Callback, task.DagID, token})

	assert.Equal(t, http.StatusBadGateway, start(tiToken.ScopeWorkload, answering(inner, "")).Code)
	assert.Equal(t, http.StatusBadGateway, start(tiToken.ScopeCallback, answering("", "")).Code, "the callback's own token is spent")
}

func TestHeldAnswersShareABudget(t *testing.T) {
	large := started + strings.Repeat(" ", 33<<20)
	synctest.Test(t, func(t *testing.T) {
		tokens, done, statuses := tokentest.New(t), make(chan struct{}), make(chan int, 10)
		sealer := testkit.Must(seal.New(seal.Config{Keys: [][]byte{keyA}, Logger: testkit.Quiet, Admit: func(*http.Request, string) (string, error) {
			<-done
			return "", nil
		}}))
		// start returns the status, or 0 if the answer is held.
		start := func(task, body string) int {
			go func() {
				rec := httptest.NewRecorder()
				rec.Body = nil
				sealer.Start(answering(inner, body)).ServeHTTP(rec, tokens.Request("PATCH", "/run", nil, tiToken.Claims{Subject: task}))
				statuses <- rec.Code
			}()
			if synctest.Wait(); len(statuses) > 0 {
				return <-statuses
			}
			return 0
		}
		assert.Equal(t, []int{0, 503, 0, 503, 0}, []int{start(testkit.A, large), start(testkit.A, large), start("", large), start("", large), start("", started)})
		close(done)
		assert.Equal(t, []int{200, 200, 200}, []int{<-statuses, <-statuses, <-statuses})
		assert.Equal(t, http.StatusOK, start(testkit.A, large), "the retry works")
	})
}
