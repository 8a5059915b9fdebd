package seal_test

import (
	"bytes"
	"compress/gzip"
	"context"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"io"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"net/textproto"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/middleware"
	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/reissue"
	"github.com/execauth/execauth/reissue/seal"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/tokentest"
)

const (
	header  = "Refreshed-API-Token"
	started = `{"dag_run": {"dag_id": "etl", "run_id": "r1", "conf": {"dag_id": "other"}}, "max_tries": 0}`

	// The Sealer takes a token as it comes; JWTBearer judges it.
	queued, inner, renewed = "queued.token.signature-1", "inner.token.signature-2", "renewed.token.signature-3"
)

var keyA, keyB = bytes.Repeat([]byte("a"), 32), bytes.Repeat([]byte("b"), 32)

// A proxy is a Sealer in front of an Airflow that answers as it is told.
type proxy struct {
	http.Handler
	sealer *seal.Sealer
	log    testkit.Log
	last   audit.Decision

	status      int
	fresh, body string
	forwarded   *http.Request
	asked       []string // for a bundle
}

func newProxy(keys ...[]byte) *proxy {
	p := &proxy{}
	p.sealer = testkit.Must(seal.New(seal.Config{
		Keys: keys, Logger: p.log.Logger(), Observer: func(_ context.Context, d audit.Decision) { p.last = d },
		Bundle: func(r *http.Request, dagID string) string {
			p.asked = append(p.asked, dagID+" "+r.Header.Get("Authorization"))
			return "main"
		},
	}))
	airflow := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if p.forwarded = r; p.fresh != "" {
			w.Header().Set(header, p.fresh)
		}
		var out io.Writer = w
		if strings.Contains(r.Header.Get("Accept-Encoding"), "gzip") {
			zipped := gzip.NewWriter(w)
			defer zipped.Close()
			out = zipped
		}
		w.WriteHeader(p.status)
		_, _ = io.WriteString(out, p.body)
	})
	routes := http.NewServeMux()
	routes.Handle("/run", p.sealer.Start(airflow))
	routes.Handle("/heartbeat", p.sealer.Renew(airflow))
	routes.Handle("/other", airflow)
	p.Handler = p.sealer.Open(routes)
	return p
}

type answer struct {
	StatusCode int
	Header     http.Header
	Body       io.Reader
}

// call has Airflow answer with status and a fresh token, and returns the proxy's answer.
func (p *proxy) call(path, credential string, status int, fresh string, certificate ...string) answer {
	p.status, p.fresh, p.forwarded = status, fresh, nil
	req, rec := httptest.NewRequest(http.MethodPut, path, nil), httptest.NewRecorder()
	req.Header["Authorization"] = []string{"Bearer " + credential, "Bearer second"}
	req.Header.Set("Accept-Encoding", "gzip")
	for _, der := range certificate {
		req.TLS = &tls.ConnectionState{PeerCertificates: []*x509.Certificate{{Raw: []byte(der)}}}
	}
	p.ServeHTTP(rec, req)
	return answer{rec.Code, rec.Header(), rec.Body}
}

func (p *proxy) start(certificate ...string) (envelope string) {
	p.body = started
	return p.call("/run", queued, http.StatusOK, inner, certificate...).Header.Get(header)
}

func (p *proxy) unseal(t *testing.T, envelope string) (seal.Task, string) {
	t.Helper()
	task, token, err := p.sealer.Unseal(envelope)
	require.NoError(t, err)
	return task, token
}

func TestAStartedTaskHoldsAnEnvelopeThatAnyProxyWithTheKeyOpens(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		first, second := newProxy(keyA), newProxy(keyB, keyA)
		first.body = started
		answer := first.call("/run", queued, http.StatusOK, inner)
		assert.JSONEq(t, started, string(testkit.Must(io.ReadAll(answer.Body))))
		assert.Equal(t, "no-store", answer.Header.Get("Cache-Control"))
		assert.Equal(t, []string{"etl Bearer " + inner}, first.asked)

		envelope := answer.Header.Get(header)
		protected, _, _ := strings.Cut(envelope, ".")
		assert.Regexp(t, `^\{"alg":"dir","enc":"A256GCM","kid":"\w{16}"\}$`, string(testkit.Must(base64.RawURLEncoding.DecodeString(protected))))
		for range 2 { // The second time it is cached.
			second.call("/other", envelope, http.StatusOK, "")
			assert.Equal(t, []string{"Bearer " + inner}, second.forwarded.Header["Authorization"])
			task, ok := seal.FromContext(second.forwarded.Context())
			assert.True(t, ok)
			assert.Equal(t, seal.Task{DagID: "etl", RunID: "r1", Bundle: "main", Started: time.Unix(time.Now().Unix(), 0)}, task)
		}
		assert.NotContains(t, testkit.Printed(second.forwarded.Context())+testkit.Printed(second.sealer), testkit.Signature(inner))
		for _, leak := range testkit.Spellings(string(keyA)) {
			assert.NotContains(t, testkit.Printed(second.sealer), leak)
		}
	})
}

func TestRunMayBeRepeatedAndMayExchangeNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := newProxy(keyA)
		envelope := p.start()
		before, _ := p.unseal(t, envelope)
		time.Sleep(time.Minute)

		task, token := p.unseal(t, p.call("/run", envelope, http.StatusOK, "").Header.Get(header))
		assert.Equal(t, []any{before, inner, 1}, []any{task, token, len(p.asked)}, "with the envelope")
		task, token = p.unseal(t, p.call("/run", queued, http.StatusOK, "").Header.Get(header))
		assert.Equal(t, []any{"etl", queued}, []any{task.DagID, token}, "as before Airflow 3.2")
	})
}

func TestAnAnswerWithNoDagStartsNothing(t *testing.T) {
	for _, body := range []string{
		"", "<html>", "{}", `{"dag_run": null}`, `{"dag_run": {"dag_id": "", "run_id": "r"}}`, `{"dag_run": {"dag_id": 7, "run_id": "r"}}`,
		`{"dag_run": {"DAG_ID": "etl", "run_id": "r"}}`, `{"dag_run": {"dag_id": "etl"}}`, started + strings.Repeat(" ", 64<<20),
	} {
		p := newProxy(keyA)
		p.body = body
		answer := p.call("/run", queued, http.StatusOK, inner)
		assert.Equal(t, []any{http.StatusBadGateway, ""}, []any{answer.StatusCode, answer.Header.Get(header)}, "%.60s", body)
		assert.Regexp(t, "reason=cannot_issue.*the answer to /run", p.log.String())
		assert.NotContains(t, p.log.String(), testkit.Signature(inner))
	}
}

func TestOnlyAHeartbeatOfARunningTaskRenews(t *testing.T) {
	p := newProxy(keyA)
	envelope := p.start()
	before, _ := p.unseal(t, envelope)
	task, token := p.unseal(t, p.call("/heartbeat", envelope, http.StatusNoContent, renewed).Header.Get(header))
	assert.Equal(t, []any{before, renewed}, []any{task, token})
	assert.Empty(t, p.call("/heartbeat", envelope, http.StatusNoContent, "").Header.Get(header), "nothing is due")

	for path, statuses := range map[string][]int{"/heartbeat": {200, 404, 409, 410, 500}, "/run": {307, 404, 409, 500}, "/other": {200, 204, 404}} {
		for _, status := range statuses {
			for _, credential := range []string{envelope, queued} {
				answer := p.call(path, credential, status, renewed)
				assert.Equal(t, []any{status, ""}, []any{answer.StatusCode, answer.Header.Get(header)}, path)
			}
		}
	}
}

func TestATaskThatStartedUnsealedGetsAnEnvelopeWithNoDag(t *testing.T) {
	p := newProxy(keyA)
	p.call("/other", inner, http.StatusOK, "")
	_, sealed := seal.FromContext(p.forwarded.Context())
	assert.False(t, sealed)

	task, token := p.unseal(t, p.call("/heartbeat", inner, http.StatusNoContent, "").Header.Get(header))
	assert.Equal(t, []string{"", inner}, []string{task.DagID, token})
}

func TestNoBareTokenLeavesByAnotherWay(t *testing.T) {
	for name, airflow := range map[string]http.HandlerFunc{
		"nothing written": func(w http.ResponseWriter, _ *http.Request) { w.Header().Set(header, renewed) },
		"a body": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set(header, renewed)
			_, _ = w.Write([]byte("x"))
		},
		"a second value": func(w http.ResponseWriter, _ *http.Request) {
			w.Header()["Refreshed-Api-Token"] = []string{"....", renewed}
		},
		"early hints": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set(header, renewed)
			w.WriteHeader(http.StatusEarlyHints)
		},
		"trailers": func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Trailer", header)
			w.(http.Flusher).Flush()
			w.Header().Set(header, renewed)
			w.Header().Set(http.TrailerPrefix+"Refreshed-Api-Token", renewed)
		},
	} {
		server := httptest.NewServer(newProxy(keyA).sealer.Open(airflow))
		var seen []string
		ctx := httptrace.WithClientTrace(t.Context(), &httptrace.ClientTrace{Got1xxResponse: func(_ int, h textproto.MIMEHeader) error {
			seen = append(seen, h.Values(header)...)
			return nil
		}})
		resp, err := server.Client().Do(testkit.Must(http.NewRequestWithContext(ctx, http.MethodGet, server.URL, nil)))
		require.NoError(t, err)
		testkit.Must(io.ReadAll(resp.Body))
		assert.Empty(t, append(append(seen, resp.Header.Values(header)...), resp.Trailer.Values(header)...), name)
		require.NoError(t, resp.Body.Close())
		server.Close()
	}
}

func (p *proxy) assertRefused(t *testing.T, envelope, cause string, certificate ...string) {
	t.Helper()
	p.last = audit.Decision{}
	answer := p.call("/other", envelope, http.StatusOK, "", certificate...)
	require.Equal(t, http.StatusForbidden, answer.StatusCode, cause)
	assert.Nil(t, p.forwarded)
	assert.Equal(t, audit.BadEnvelope, p.last.Reason)
	assert.ErrorContains(t, p.last.Err, cause)
}

func TestAChangedOrForeignEnvelopeIsRefused(t *testing.T) {
	p := newProxy(keyA)
	envelope := p.start()
	p.unseal(t, envelope)
	for i, c := range envelope {
		for _, other := range "AB_" {
			if c != other && c != '.' {
				p.assertRefused(t, envelope[:i]+string(other)+envelope[i+1:], "envelope")
			}
		}
	}

	parts := strings.Split(envelope, ".")
	both := testkit.Must(base64.RawURLEncoding.DecodeString(parts[3]))
	both = append(both, testkit.Must(base64.RawURLEncoding.DecodeString(parts[4]))...)
	encode, cut := base64.RawURLEncoding.EncodeToString, len(both)-13
	p.assertRefused(t, strings.Join([]string{parts[0], "", parts[2], encode(both[:cut]), encode(both[cut:])}, "."), "not a whole envelope")
	p.assertRefused(t, strings.Replace(envelope, "..", ".AAAA.", 1), "not a whole envelope")
	p.assertRefused(t, envelope+strings.Repeat("A", 1<<16), "not a whole envelope")
	p.assertRefused(t, newProxy(keyB).start(), "foreign")
	assert.NotContains(t, p.log.String(), parts[3])
}

func TestAKeyRotatesWithNoFailedCall(t *testing.T) {
	p := newProxy(keyA)
	old := p.start()
	require.NoError(t, p.sealer.SetKeys(keyB, keyA))
	moved := p.call("/heartbeat", old, http.StatusNoContent, "").Header.Get(header)

	require.Error(t, p.sealer.SetKeys([]byte("short")))
	p.unseal(t, old)
	require.NoError(t, p.sealer.SetKeys(keyB))
	task, token := p.unseal(t, moved)
	assert.Equal(t, []string{"etl", inner}, []string{task.DagID, token})
	p.assertRefused(t, old, "withdrawn")
}

func TestAnEnvelopeWorksOnlyWithTheCertificateThatStartedItsTask(t *testing.T) {
	p := newProxy(keyA)
	bound := p.start("mine")
	bound = p.call("/heartbeat", bound, http.StatusNoContent, renewed, "mine").Header.Get(header)
	task, _ := p.unseal(t, bound)
	assert.Equal(t, "P9MFQv4_YbFL1KSy3Atvsw-m9j685S3Rd4qqjE3ALP8", task.Certificate)
	assert.Equal(t, http.StatusOK, p.call("/other", bound, http.StatusOK, "", "mine").StatusCode)
	p.assertRefused(t, bound, "client certificate", "another")
	p.assertRefused(t, bound, "client certificate")
	p.assertRefused(t, p.start(), "client certificate", "mine")
}

func TestAKeyIsTheSameHoweverItWasSaved(t *testing.T) {
	envelope, text := newProxy(keyA).start(), string(keyA)
	for _, saved := range []string{text + "\n", "\ufeff" + text + "\r\n", "\xff\xfe" + strings.Repeat("a\x00", 32)} {
		newProxy([]byte(saved)).unseal(t, envelope)
	}
	binary := "\n\x00\x80" + text[:29]
	assert.NotEmpty(t, newProxy([]byte(binary)).start(), "every byte of a binary key counts")

	for cause, keys := range map[string][][]byte{
		"no key": nil, "key 2 has 31 bytes": {keyA, []byte(text[1:] + "\n")}, "key 1 has 0 bytes": {nil}, "PEM": {testkit.PEM(testkit.Ed25519())},
	} {
		_, err := seal.New(seal.Config{Keys: keys})
		assert.ErrorContains(t, err, cause)
	}
}

// Envelopes outlive an upgrade of the proxy: never change this value to make the test pass.
const storedEnvelope = "eyJhbGciOiJkaXIiLCJlbmMiOiJBMjU2R0NNIiwia2lkIjoiODNjYTVhNjA0ODQyMDc3YyJ9..m8TKMDPpDe2hSV-h.3YQDtgNwQVYtw0_cH3S6021DWsQ5hbCY7Z1pttCp_1N8FHRj_zT6gD0onORg-Wu0QM1zANVYZo35zvXfsAdwgR7sHbMZ4GkigBnWiB-LzlWk1Yghhe3qdySnwhr8BR8AukD6Gp8.0mQD912PlULSv3flN5LjqQ"

func TestAStoredEnvelopeOpens(t *testing.T) {
	task, token := newProxy(keyA).unseal(t, storedEnvelope)
	assert.Equal(t, []any{"etl", "r1", "main", inner}, []any{task.DagID, task.RunID, task.Bundle, token})
}

func FuzzEnvelope(f *testing.F) {
	p := newProxy(keyA)
	for _, seed := range []string{storedEnvelope, storedEnvelope + "\n", newProxy(keyB).start(), "....", "e30..AAAAAAAAAAAAAAAA..AAAAAAAAAAAAAAAAAAAAAA", inner} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, envelope string) {
		_, _, err := p.sealer.Unseal(envelope)
		assert.Equal(t, envelope == storedEnvelope, err == nil, "only what was sealed opens")
	})
}

func TestThisLibrarysOwnRenewalsAreSealedToo(t *testing.T) {
	is, p := tokentest.New(t), newProxy(keyA)
	p.body = started
	envelope := p.call("/run", is.Token(tiToken.Claims{}), http.StatusOK, "").Header.Get(header)
	is.Advance(9 * time.Minute)
	renew := reissue.ReissueMiddleware(is.Generator)
	h := renew(p.sealer.Open(middleware.JWTBearer(is.Validator)(p.sealer.Renew(renew(testkit.Status(http.StatusNoContent))))))
	p.unseal(t, testkit.Call(h, "PUT", "/", envelope).Result().Header.Get(header))
}
