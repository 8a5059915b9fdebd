package main

import (
	"bufio"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/examples/gateway/internal/throttle"
	"github.com/execauth/execauth/tiToken"
)

// An apiServer counts requests, echoes their bodies, and hangs up on one that ends in /crash.
type apiServer struct {
	*httptest.Server
	requests atomic.Int32
}

func newAPIServer(t *testing.T) *apiServer {
	s := &apiServer{}
	s.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/execution/health" { // That is the gateway's own probe.
			s.requests.Add(1)
		}
		body := must(io.ReadAll(r.Body))
		if strings.HasSuffix(r.URL.Path, "/crash") {
			panic(http.ErrAbortHandler)
		}
		w.Header().Set("Framing", fmt.Sprint(r.ContentLength, r.TransferEncoding))
		_, _ = w.Write(body)
	}))
	t.Cleanup(s.Close)
	return s
}

// call makes a request for an XCom, as an ordinary client does.
func (r *rig) call(method, key string, body io.Reader) result {
	req := must(http.NewRequest(method, "http://"+r.addr+"/execution/xcoms/d/r/t/"+key, body))
	req.Header.Set("Authorization", "Bearer "+r.tokens.Token(tiToken.Claims{Subject: idA}))
	req.Header.Set("Idempotency-Key", "1")
	req.Close = true
	resp, err := http.DefaultClient.Do(req)
	require.NoError(r.t, err)
	defer resp.Body.Close()
	return result{status: resp.StatusCode, header: resp.Header, body: string(must(io.ReadAll(resp.Body)))}
}

func TestServersThatCanBeReachedShareTheLoadEvenly(t *testing.T) {
	a, down, b := newAPIServer(t), newAPIServer(t), newAPIServer(t)
	down.Close()
	r := newRig(t, withUpstreams(a.URL, down.URL, b.URL, a.URL+"/"))
	for range 40 {
		require.Equal(t, http.StatusOK, r.call("GET", "k", nil).status)
	}
	assert.InDelta(t, 20, a.requests.Load(), 2)
	assert.InDelta(t, 20, b.requests.Load(), 2)
	metrics := r.page("/metrics").Body.String()
	assert.Contains(t, metrics, `execauth_upstream_up{upstream="`+down.URL+`"} 0`)
	assert.Contains(t, metrics, fmt.Sprintf(`execauth_upstream_duration_seconds_count{upstream="%s"} %d`, a.URL, a.requests.Load()))
}

func TestABodyArrivesWholeAfterAStepRoundAServer(t *testing.T) {
	up, down := newAPIServer(t), newAPIServer(t)
	down.Close()
	small, large := "small", strings.Repeat("large", (16<<10))
	for _, c := range []struct {
		method, text, framing string
		body                  io.Reader
	}{
		{"GET", "", "0 []", nil},
		{"DELETE", "", "0 []", nil},
		{"POST", "", "0 []", nil},
		{"POST", small, "5 []", strings.NewReader(small)},
		{"POST", large, fmt.Sprint(len(large), " []"), strings.NewReader(large)},
		{"POST", small, "-1 [chunked]", io.MultiReader(strings.NewReader(small))},
	} {
		r := newRig(t, withUpstreams(down.URL, up.URL))
		got := r.call(c.method, "k", c.body)
		assert.Equal(t, c.text, got.body)
		assert.Equal(t, c.framing, got.header.Get("Framing"))
		assert.Contains(t, r.log.String(), "upstream="+down.URL)
	}
}

func TestARequestThatAirflowMayHaveReceivedIsNotSentAgain(t *testing.T) {
	a, b := newAPIServer(t), newAPIServer(t)
	r := newRig(t, withUpstreams(a.URL, b.URL))
	for _, method := range []string{"GET", "HEAD", "OPTIONS", "DELETE", "PUT", "PATCH", "POST"} {
		for _, body := range []string{"", "{}", strings.Repeat(" ", 2*(16<<10))} {
			r.call("GET", "k", nil) // A client is most tempted to resend on a connection that it has used before.
			r.call("GET", "k", nil)
			before := a.requests.Load() + b.requests.Load()
			assert.Equal(t, http.StatusBadGateway, r.call(method, "crash", strings.NewReader(body)).status)
			assert.Equal(t, before+1, a.requests.Load()+b.requests.Load(), "%s with %d bytes", method, len(body))
		}
	}
	assert.Regexp(t, `execauth_upstream_failures_total\{cause="no_answer",upstream="\S+"\} [1-9]`, r.page("/metrics").Body.String())
}

func TestAnOutageIsCountedAndItsLogIsBounded(t *testing.T) {
	r := newRig(t)
	r.airflow.Close()
	start := time.Now()
	for range 50 {
		require.Equal(t, http.StatusBadGateway, r.call("GET", "k", nil).status)
	}
	assert.LessOrEqual(t, strings.Count(r.log.String(), "\n"), (3+1)*int(1+time.Since(start)/throttle.Window))
	metrics := r.page("/metrics").Body.String()
	assert.Contains(t, metrics, `execauth_upstream_failures_total{cause="connect",upstream="`+r.airflow.URL+`"} 50`)
	assert.Contains(t, metrics, `execauth_responses_total{code="502",route="/execution/xcoms/{dag_id}/{run_id}/{task_id}/{key:.+}"} 50`)
}

func TestAServerThatRejectsTheGatewaysCertificateRests(t *testing.T) {
	good, strict := httptest.NewTLSServer(http.NotFoundHandler()), httptest.NewUnstartedServer(http.NotFoundHandler())
	defer good.Close()
	// Under TLS 1.3 the client's handshake has succeeded before the server judges it.
	strict.TLS = &tls.Config{ClientAuth: tls.RequireAnyClientCert, MinVersion: tls.VersionTLS13}
	strict.Config.ErrorLog = slog.NewLogLogger(slog.DiscardHandler, slog.LevelError)
	strict.StartTLS()
	defer strict.Close()
	r := newRig(t, withUpstreams(good.URL, strict.URL), func(g *gateway) {
		g.upstreams.TLS = func() *tls.Config { return good.Client().Transport.(*http.Transport).TLSClientConfig }
	})

	start, lost := time.Now(), 0
	for range 40 {
		if r.send("GET /execution/health").status == http.StatusBadGateway {
			lost++
		}
	}
	assert.LessOrEqual(t, lost, 1+int(time.Since(start)/(5*time.Second)))
	assert.Contains(t, r.page("/metrics").Body.String(), `execauth_upstream_up{upstream="`+strict.URL+`"} 0`)
}

func TestAServerThatDropsAUsedConnectionDoesNotRest(t *testing.T) {
	airflow := newAPIServer(t)
	r := newRig(t, withUpstreams(airflow.URL))
	require.Equal(t, http.StatusOK, r.call("GET", "k", nil).status)
	require.Equal(t, http.StatusBadGateway, r.call("GET", "crash", nil).status)
	assert.Contains(t, r.page("/metrics").Body.String(), `execauth_upstream_up{upstream="`+airflow.URL+`"} 1`)
}

func TestABodyThatCannotBeReadIsTheClientsFault(t *testing.T) {
	airflow := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	defer airflow.Close()
	for _, body := range []string{"ZZ\r\n", "1\r\na\r\nZZ\r\n", "1\r\na\r\n0\r\nhush\r\n\r\n"} {
		r := newRig(t, withUpstreams(airflow.URL))
		conn := must(net.Dial("tcp", r.addr))
		must(io.WriteString(conn, "PUT /execution/variables/v HTTP/1.1\r\n"+r.bearer(tiToken.Claims{})+"\r\nHost: x\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n"+body))
		assert.Equal(t, "HTTP/1.1 400 Bad Request\r\n", must(bufio.NewReader(conn).ReadString('\n')))
		require.NoError(t, conn.Close())
		assert.Regexp(t, `^[^\n]*reason=bad_request [^\n]*body cannot be read[^\n]*remote=127.0.0.1:\d+\n$`, r.log.String())
		assert.NotContains(t, r.log.String(), "hush")
		metrics := r.page("/metrics").Body.String()
		assert.Contains(t, metrics, `execauth_upstream_failures_total{cause="no_answer",upstream="`+airflow.URL+`"} 0`)
		assert.Contains(t, metrics, `execauth_upstream_up{upstream="`+airflow.URL+`"} 1`)
	}
}

// Like uvicorn after an exception, the mock answers 500 and then closes the connection unannounced.
func TestOneTasks500DoesNotFailTheNextCall(t *testing.T) {
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if !strings.HasSuffix(r.URL.Path, "/exception") {
			_, _ = io.Copy(io.Discard, r.Body)
			return
		}
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		must(io.WriteString(conn, "HTTP/1.1 500 Internal Server Error\r\nContent-Length: 4\r\n\r\noops"))
		_, _ = buffered.ReadByte() // The close arrives just too late for the next request.
	}))
	defer airflow.Close()
	r := newRig(t, withUpstreams(airflow.URL))
	for _, body := range slices.Repeat([]string{"", "{}", strings.Repeat(" ", 32<<10)}, 4) {
		got := r.call("GET", "exception", nil)
		require.Equal(t, []any{http.StatusInternalServerError, "oops"}, []any{got.status, got.body})
		assert.Equal(t, http.StatusOK, r.call("POST", "k", strings.NewReader(body)).status)
	}
}
