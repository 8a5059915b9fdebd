package main

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"syscall"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/audit"
	"github.com/execauth/execauth/tiToken"
)

func TestAStrayPercentIsTextAsItIsToAirflow(t *testing.T) {
	r := newRig(t, withPolicy(`{"deny": {}}`))
	// Python's unquote decodes each valid escape once, and leaves the rest.
	for sent, key := range map[string]string{
		"cpu_%": "cpu_%", "a%zz": "a%zz", "50%25": "50%", "%": "%", "%%41": "%A", "%4": "%4", "%%34%31": "%41", "a%%20b": "a% b",
		strings.Repeat("a", 9000) + "%": strings.Repeat("a", 9000) + "%",
	} {
		granted := r.bearer(tiToken.Claims{Grants: tiToken.Grants{"variables:read": {key}}})
		if len(key) > 100 {
			granted = r.bearer(tiToken.Claims{})
		}
		got := r.send("GET /execution/variables/"+sent+"?q=5%", granted, "X-Note: 100%")
		require.NotNil(t, got.forwarded, sent)
		assert.Equal(t, "/execution/variables/"+key, got.forwarded.URL.Path)
		assert.Equal(t, "5%", got.forwarded.URL.Query().Get("q"))
		assert.Equal(t, "100%", got.forwarded.Header.Get("X-Note"))
	}
}

func TestAStrayPercentIsNoWayRoundAPolicyOrAGrant(t *testing.T) {
	r := newRig(t)
	r.expect(http.StatusForbidden, r.bearer(tiToken.Claims{}),
		"GET /execution/variables/%%372oot_password", "GET /execution/variables/root_password%", "GET /execution/variables/cpu_%",
		"GET /execution/task-instances/{A}%/heartbeat", "GET /execution/xcoms/d/r/t/%/%2e%2e")
	r.expect(http.StatusForbidden, r.bearer(tiToken.Claims{Grants: tiToken.Grants{"xcoms:read": {"etl"}}}), "GET /execution/xcoms/%%365tl/r/t/k")
}

func TestBodiesAreNeverAlteredHoweverRequestsArrive(t *testing.T) {
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(w, "%s %s", r.URL.Path, must(io.ReadAll(r.Body)))
	}))
	defer airflow.Close()
	r := newRig(t, withUpstreams(airflow.URL))
	const body = "GET /a% HTTP/1.1\r\n\r\n100%\n"
	request := func(key string) string {
		return fmt.Sprintf("POST /execution/xcoms/d/r/t/%s HTTP/1.1\r\nHost: x\r\n%s\r\nContent-Length: %d\r\n\r\n%s", key, r.bearer(tiToken.Claims{}), len(body), body)
	}
	conn := must(net.Dial("tcp", r.addr))
	defer conn.Close()
	answers := bufio.NewReader(conn)
	exchange := func(send, wantKey string) {
		must(io.WriteString(conn, send))
		resp, err := http.ReadResponse(answers, nil)
		require.NoError(t, err)
		defer resp.Body.Close()
		require.Equal(t, "/execution/xcoms/d/r/t/"+wantKey+" "+body, string(must(io.ReadAll(resp.Body))))
	}

	odd, next := request("cpu_%"), request("a%20b")
	for cut := range len(next) { // Part of the next request comes early, as from a client that pipelines.
		exchange(odd+next[:cut], "cpu_%")
		exchange(next[cut:], "a b")
	}
}

// A queueListener accepts the connections that are sent to it.
type queueListener chan net.Conn

func (l queueListener) Accept() (net.Conn, error) {
	if conn, ok := <-l; ok {
		return conn, nil
	}
	return nil, net.ErrClosed
}
func (l queueListener) Close() error { close(l); return nil }
func (queueListener) Addr() net.Addr { return nil }

func TestOnlyARequestLineChangesWhereverAPipelineIsCut(t *testing.T) {
	const odd, get = "GET /% HTTP/1.1\r\nHost: x\r\n\r\n", "GET /a HTTP/1.1\r\nHost: x\r\n\r\n"
	const sent = get + "PUT /b HTTP/1.1\r\nHost: x\r\nNote: GET /c% HTTP/1.1\r\nContent-Length: 8\r\n\r\n%zz\nTAIL"
	for cut := range len(sent) {
		synctest.Test(t, func(t *testing.T) {
			var seen logBuffer
			server, listener := &http.Server{ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				fmt.Fprintf(&seen, "%s,%s,%s;", r.URL.Path, r.Header.Get("Note"), must(io.ReadAll(r.Body)))
			})}, make(queueListener)
			adapt := workerFront{refused: func(_, _ string, _ audit.Reason, cause error) { t.Error(cause) }}.install(server)
			handler := server.Handler
			server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(2 * time.Second) // net/http's background read comes first.
				handler.ServeHTTP(w, r)
			})
			go func() { _ = server.Serve(adapt(listener)) }()
			defer server.Close()
			client, conn := net.Pipe()
			listener <- conn
			go func() { _, _ = io.Copy(io.Discard, client) }()

			must(io.WriteString(client, odd+sent[:cut]))
			time.Sleep(3 * time.Second) // The first request is answered, and the second is not.
			must(io.WriteString(client, sent[cut:]))
			time.Sleep(time.Minute)
			must(io.WriteString(client, odd))
			time.Sleep(time.Minute)
			assert.Equal(t, "/%,,;/a,,;/b,GET /c% HTTP/1.1,%zz\nTAIL;/%,,;", seen.String(), "cut after %q", sent[:cut])
		})
	}
}

func TestAHandshakeIsRefusedOnlyIfTheClientBeganOne(t *testing.T) {
	for sent, want := range map[string][]audit.Reason{"": nil, "\x16": {badHandshake}, "GET / HTTP/1.1": {badHandshake}} {
		var got []audit.Reason
		listener := make(queueListener, 1)
		pipe, _ := net.Pipe()
		listener <- scriptedConn{pipe, io.MultiReader(strings.NewReader(sent), iotest.ErrReader(syscall.ECONNRESET))}
		conn := must(workerFront{
			tls:     func() *tls.Config { return new(tls.Config) },
			refused: func(_, _ string, reason audit.Reason, _ error) { got = append(got, reason) },
		}.install(&http.Server{ReadHeaderTimeout: time.Minute})(listener).Accept())
		assert.Empty(t, must(io.ReadAll(conn)))
		assert.Equal(t, want, got, "%q", sent)
	}
}

// A scriptedConn reads from a Reader.
type scriptedConn struct {
	net.Conn
	script io.Reader
}

func (c scriptedConn) Read(p []byte) (int, error) { return c.script.Read(p) }

func FuzzOnlyStrayPercentsOfTheFirstLineChange(f *testing.F) {
	for _, seed := range []string{"GET /a% HTTP/1.1\r\nA: %\r\n\r\n%", "%\n%", "%4\n1", "%41%zz%", "\n%\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, sent []byte) {
		want := sent
		if end := bytes.IndexByte(sent, '\n'); end > maxHeaderBytes {
			return
		} else if end >= 0 {
			want = append(escapeStrayPercents(sent[:end]), sent[end:]...)
			assert.Equal(t, want[:len(want)-len(sent)+end], escapeStrayPercents(want[:len(want)-len(sent)+end]), "a stray is left")
		}
		for _, pace := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader} {
			got := must(io.ReadAll(&workerConn{Conn: scriptedConn{script: pace(bytes.NewReader(sent))}}))
			assert.Equal(t, string(want), string(got))
		}
	})
}

func TestARequestThatCannotBeReadIsLoggedAndCounted(t *testing.T) {
	r := newRig(t)
	token := r.bearer(tiToken.Claims{})
	for status, header := range map[int]string{
		http.StatusBadRequest:                  "Bad Name: " + signature(token),
		http.StatusExpectationFailed:           "Expect: more",
		http.StatusRequestHeaderFieldsTooLarge: "Long: " + strings.Repeat("a", maxHeaderBytes+4096),
		http.StatusNotImplemented:              "Transfer-Encoding: zip",
	} {
		before := len(r.log.String())
		r.expect(status, header, readRegion)
		assert.Regexp(t, fmt.Sprintf(`^[^\n]*reason=bad_request [^\n]*cannot be read: %d [^\n]*remote=127.0.0.1:\d+\n$`, status), r.log.String()[before:])
		assert.Contains(t, r.page("/metrics").Body.String(), fmt.Sprintf(`execauth_responses_total{code="%d",route=""} 1`, status))
	}
	r.expect(http.StatusNotFound, token, "OPTIONS *")
	assert.NotContains(t, r.log.String(), signature(token))
}
