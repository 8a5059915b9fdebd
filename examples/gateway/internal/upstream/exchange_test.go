package upstream

// These tests use real sockets, each with and without TLS.

import (
	"bufio"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/iotest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A wire is a Pool and a server. The server answers with the path and the body that it got, and leaves /script to the test.
type wire struct {
	*testPool
	t           *testing.T
	connections atomic.Int32
	script      chan *peer
}

// A peer is the server's end of a connection, after a request's headers.
type peer struct {
	net.Conn
	unread *bufio.Reader
}

func (p *peer) say(text string) { _, _ = io.WriteString(p, text) }

// awaitClose returns what the Pool sent before it closed the connection.
func (p *peer) awaitClose() string {
	rest, _ := io.ReadAll(p.unread)
	return string(rest)
}

func overBoth(t *testing.T, test func(*testing.T, *wire)) {
	for _, scheme := range []string{"http", "https"} {
		t.Run(scheme, func(t *testing.T) { test(t, newWire(t, scheme)) })
	}
}

func newWire(t *testing.T, scheme string) *wire {
	w := &wire{t: t, script: make(chan *peer, 1)}
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(out http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/script" {
			body, _ := io.ReadAll(r.Body)
			fmt.Fprintf(out, "%s%s", r.URL.Path, body)
			return
		}
		conn, buffered, _ := http.NewResponseController(out).Hijack()
		t.Cleanup(func() { _ = conn.Close() })
		w.script <- &peer{conn, buffered.Reader}
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			w.connections.Add(1)
		}
	}
	if scheme == "https" {
		server.TLS = &tls.Config{ClientAuth: tls.RequestClientCert} // Session tickets then come after the handshake, as OpenSSL's do.
		server.Config.ErrorLog = log.New(io.Discard, "", 0)
		server.StartTLS()
	} else {
		server.Start()
	}
	t.Cleanup(server.Close)
	w.testPool = newTestPool(server.URL)
	w.TLS = func() *tls.Config { return server.Client().Transport.(*http.Transport).TLSClientConfig }
	return w
}

type reply struct {
	resp *http.Response
	err  error
}

// begin sends a request to /script. finish waits for the answer's headers.
func (w *wire) begin(ctx context.Context, method string, body io.Reader) (server *peer, finish func() reply) {
	replies := make(chan reply, 1)
	go func() {
		resp, err := w.RoundTrip(must(http.NewRequestWithContext(ctx, method, "/script", body))) //nolint:bodyclose // The test does.
		replies <- reply{resp, err}
	}()
	return <-w.script, func() reply { return <-replies }
}

func (r reply) text() string {
	if r.err != nil {
		return r.err.Error()
	}
	defer r.resp.Body.Close()
	body, err := io.ReadAll(r.resp.Body)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprint(r.resp.StatusCode, " ", string(body))
}

func (w *wire) idle() []*conn {
	idle := &w.origins[0].servers[0].idle
	idle.mu.Lock()
	defer idle.mu.Unlock()
	return append([]*conn(nil), idle.conns...)
}

// awaitNoise waits until what the server did to the idle connection has arrived.
func (w *wire) awaitNoise() {
	for _, c := range w.idle() {
		require.Eventually(w.t, func() bool { empty, _ := isEmpty(c.socket); return !empty }, time.Minute, time.Millisecond)
	}
}

func (w *wire) expectOwnAnswer() {
	w.t.Helper()
	status, body, err := w.fetch(must(http.NewRequest(http.MethodPut, "/next", strings.NewReader(" task"))))
	require.NoError(w.t, err)
	assert.Equal(w.t, []any{http.StatusOK, "/next task"}, []any{status, body})
}

const (
	mine   = "HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nmine"
	secret = "HTTP/1.1 200 OK\r\nContent-Length: 6\r\n\r\nsecret"
)

func TestAConnectionIsKeptOnlyAfterAnAnswerWhoseEndIsCertain(t *testing.T) {
	for _, c := range []struct {
		method, answer, want string
		kept                 bool
	}{
		{"GET", mine, "200 mine", true},
		{"GET", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nmine\r\n0\r\nA: b\r\n\r\n", "200 mine", true},
		{"PUT", "HTTP/1.1 204 No Content\r\n\r\n", "204 ", true},
		{"GET", "HTTP/1.1 503 Busy\r\nContent-Length: 0\r\n\r\n", "503 ", true},
		{"GET", "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: x\r\n\r\n" + mine, "200 mine", true},

		{"GET", "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: 4\r\n\r\nmine", "200 mine", false},
		{"GET", "HTTP/1.0 200 OK\r\nContent-Length: 4\r\n\r\nmine", "200 mine", false},
		{"GET", "HTTP/1.1 500 Oops\r\nContent-Length: 4\r\n\r\nmine", "500 mine", false},
		{"HEAD", "HTTP/1.1 200 OK\r\nContent-Length: 45\r\n\r\n", "200 ", false},
		{"HEAD", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n", "200 ", false},
		{"HEAD", "HTTP/1.1 200 OK\r\n\r\n", "200 ", false},
		{"PUT", "HTTP/1.1 204 No Content\r\nContent-Length: 45\r\n\r\n", "204 ", false},
		{"PUT", "HTTP/1.1 204 No Content\r\nTransfer-Encoding: chunked\r\n\r\n", "204 ", false},
		{"GET", "HTTP/1.1 304 Not Modified\r\nContent-Length: 45\r\n\r\n", "304 ", false},
		{"CONNECT", mine, "200 mine", false},

		{"GET", "HTTP/1.1 101 Switching Protocols\r\nUpgrade: h2c\r\n\r\n", errBadAnswer.Error(), false},
		{"GET", "HTTP/1.1 099 Odd\r\nContent-Length: 0\r\n\r\n", errBadAnswer.Error(), false},
		{"GET", "secret\r\n" + mine, errBadAnswer.Error(), false},
		{"GET", "HTTP/1.1 200 OK\r\nRefreshed-API-Token secret\r\n\r\n", errBadAnswer.Error(), false},
		{"GET", "HTTP/1.1 200 OK\r\nContent-Length: 4\r\nContent-Length: 5\r\n\r\nmine", errBadAnswer.Error(), false},
		{"GET", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n0\r\nsecret\r\n\r\n", errBadAnswer.Error(), false},
		{"GET", "HTTP/1.1 200 OK\r\nLong: " + strings.Repeat("a", maxAnswerHead), errBadAnswer.Error(), false},
		{"GET", strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", maxAnswerHead/20), errBadAnswer.Error(), false},
	} {
		overBoth(t, func(t *testing.T, w *wire) {
			server, finish := w.begin(t.Context(), c.method, nil)
			go server.say(c.answer)
			assert.Equal(t, c.want, finish().text(), "%s %.80q", c.method, c.answer)
			assert.Equal(t, c.kept, len(w.idle()) == 1, "%s %.80q", c.method, c.answer)
			assert.NotContains(t, w.logged(), "secret")
		})
	}
}

func TestCallsShareAConnection(t *testing.T) {
	overBoth(t, func(t *testing.T, w *wire) {
		for range 10 {
			w.expectOwnAnswer()
		}
		assert.EqualValues(t, 1, w.connections.Load())
	})
}

func TestAConnectionThatAirflowClosedWhileIdleCostsNoCall(t *testing.T) {
	for name, hangUp := range map[string]func(*peer){
		"closed":        func(p *peer) { _ = p.Close() },
		"with a reason": func(p *peer) { p.say("HTTP/1.1 408 Timeout\r\nContent-Length: 0\r\n\r\n"); _ = p.Close() },
		"reset": func(p *peer) {
			socket := p.Conn
			if secure, ok := socket.(*tls.Conn); ok {
				socket = secure.NetConn()
			}
			_ = socket.(*net.TCPConn).SetLinger(0)
			_ = socket.Close()
		},
	} {
		t.Run(name, func(t *testing.T) {
			overBoth(t, func(t *testing.T, w *wire) {
				server, finish := w.begin(t.Context(), "GET", nil)
				server.say(mine)
				require.Equal(t, "200 mine", finish().text())
				hangUp(server)
				w.awaitNoise()
				w.expectOwnAnswer()
				assert.Equal(t, []float64{0, 0}, w.metric("execauth_upstream_failures_total"))
			})
		})
	}
}

func TestBytesThatNobodyAskedForReachNoOtherCall(t *testing.T) {
	t.Run("in the kernel", func(t *testing.T) {
		overBoth(t, func(t *testing.T, w *wire) {
			server, finish := w.begin(t.Context(), "GET", nil)
			server.say(mine)
			require.Equal(t, "200 mine", finish().text())
			server.say(secret)
			w.awaitNoise()
			w.expectOwnAnswer()
			assert.Empty(t, server.awaitClose())
		})
	})
	// A body as long as the reader's buffer is read past that buffer, so what follows stays in TLS.
	for name, size := range map[string]int{"in the reader": 4, "in TLS": 4096} {
		t.Run(name, func(t *testing.T) {
			overBoth(t, func(t *testing.T, w *wire) {
				server, finish := w.begin(t.Context(), "GET", nil)
				server.say(strings.Repeat("HTTP/1.1 100 Continue\r\n\r\n", 8000)) // TLS sends larger records from now on.
				server.say(fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", size))
				resp := finish().resp
				server.say(strings.Repeat("m", size) + secret)
				must(io.ReadFull(resp.Body, make([]byte, size)))
				require.NoError(t, resp.Body.Close())
				require.Len(t, w.idle(), 1)
				w.expectOwnAnswer()
				assert.Empty(t, server.awaitClose())
			})
		})
	}
}

func TestTheUnreadRestOfAnAnswerReachesNoOtherCall(t *testing.T) {
	overBoth(t, func(t *testing.T, w *wire) {
		server, finish := w.begin(t.Context(), "GET", nil)
		server.say(fmt.Sprintf("HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n", len(secret)))
		resp := finish().resp
		require.NoError(t, resp.Body.Close(), "and it does not wait for that rest")
		assert.Empty(t, w.idle())
		assert.Empty(t, server.awaitClose())
		w.expectOwnAnswer()
	})
}

func TestACallThatHasEndedCannotTouchItsConnectionAgain(t *testing.T) {
	overBoth(t, func(t *testing.T, w *wire) {
		ctx, leave := context.WithCancel(t.Context())
		first := must(w.RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodGet, "/first", nil)))) //nolint:bodyclose // text does.
		require.Equal(t, "200 /first", reply{resp: first}.text())

		server, finish := w.begin(t.Context(), "GET", nil)
		require.EqualValues(t, 1, w.connections.Load())
		leave()
		require.NoError(t, first.Body.Close())
		_, err := first.Body.Read(make([]byte, 1))
		assert.ErrorIs(t, err, http.ErrBodyReadAfterClose)
		assert.Empty(t, w.idle())
		server.say(mine)
		assert.Equal(t, "200 mine", finish().text())
	})
}

func TestAConnectionIsNotKeptAfterACancellationOrAnErrorThoughItsAnswerHasEnded(t *testing.T) {
	overBoth(t, func(t *testing.T, w *wire) {
		ctx, leave := context.WithCancel(t.Context())
		server, finish := w.begin(ctx, "GET", nil)
		server.say(mine)
		resp := finish().resp
		must(io.ReadAll(resp.Body))
		leave()
		require.NoError(t, resp.Body.Close())
		assert.Empty(t, w.idle())

		server, finish = w.begin(t.Context(), "GET", nil)
		server.say(strings.TrimSuffix(mine, "ne"))
		require.NoError(t, server.Close())
		resp = finish().resp
		_, _ = io.ReadAll(resp.Body)
		_, _ = io.ReadAll(resp.Body) // This time net/http says that the body has ended.
		require.NoError(t, resp.Body.Close())
		assert.Empty(t, w.idle())
	})
}

func TestWhatAWorkerSendsAfterTheAnswerIsNotPassedOn(t *testing.T) {
	c := &call{stall: time.NewTimer(never), limit: time.NewTimer(never)}
	answeredMeanwhile := readerFunc(func(p []byte) (int, error) { c.answered.Store(true); return len(p), io.EOF })
	rest, err := io.ReadAll(workerBody{c, answeredMeanwhile})
	assert.Equal(t, []any{0, net.ErrClosed}, []any{len(rest), err})
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return len(p), nil }

func TestAnAnswerThatComesBeforeALargeBodyHasBeenSentIsPassedOn(t *testing.T) {
	const refusal = "HTTP/1.1 413 Too Large\r\nContent-Length: 4\r\n\r\nmine"
	t.Run("the server reads no more", func(t *testing.T) {
		overBoth(t, func(t *testing.T, w *wire) {
			server, finish := w.begin(t.Context(), "POST", endless{})
			server.say(refusal)
			assert.Equal(t, "413 mine", finish().text())
			assert.Empty(t, w.idle(), "the server would take the next request for the rest of the body")
			w.expectOwnAnswer()
		})
	})
	t.Run("the server hangs up", func(t *testing.T) {
		overBoth(t, func(t *testing.T, w *wire) {
			server, finish := w.begin(t.Context(), "POST", endless{})
			server.say(refusal)
			go server.Close()
			assert.Equal(t, "413 mine", finish().text())
			w.expectOwnAnswer()
		})
	})
	t.Run("the worker is slow", func(t *testing.T) {
		overBoth(t, func(t *testing.T, w *wire) {
			body, worker := io.Pipe()
			server, finish := w.begin(t.Context(), "POST", body)
			server.say(refusal)
			answer := finish()
			go func() { _, _ = io.WriteString(worker, "late"); _ = worker.Close() }()
			assert.Equal(t, "413 mine", answer.text())
			assert.Empty(t, server.awaitClose(), "no more of the body is sent")
			assert.Empty(t, w.idle())
		})
	})
}

func TestAWorkerThatLeavesEndsItsCallAndIsNoFaultOfTheServer(t *testing.T) {
	for name, c := range map[string]struct {
		body   io.Reader
		answer string
	}{
		"before the answer":       {},
		"while its body is sent":  {body: endless{}},
		"in the answer's headers": {answer: "HTTP/1.1 200 OK\r\n"},
		"in the answer's body":    {answer: "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nmine"},
	} {
		t.Run(name, func(t *testing.T) {
			overBoth(t, func(t *testing.T, w *wire) {
				ctx, leave := context.WithCancel(t.Context())
				server, finish := w.begin(ctx, "POST", c.body)
				if server.say(c.answer); strings.HasSuffix(c.answer, "mine") {
					answer := finish()
					finish = func() reply { return answer }
				}
				leave()
				assert.Equal(t, context.Canceled.Error(), finish().text())
				server.awaitClose()
				assert.Empty(t, w.idle())
				w.expectOwnAnswer()
				assert.Equal(t, []float64{0, 0}, w.metric("execauth_upstream_failures_total"))
			})
		})
	}
}

func TestABodyThatBreaksIsNeverCompletedForAirflow(t *testing.T) {
	overBoth(t, func(t *testing.T, w *wire) {
		body, worker := io.Pipe()
		server, finish := w.begin(t.Context(), "POST", body)
		must(io.WriteString(worker, "half"))
		worker.CloseWithError(io.ErrUnexpectedEOF)
		assert.ErrorIs(t, finish().err, errBadBody)
		assert.NotContains(t, server.awaitClose(), "0\r\n\r\n")

		small := must(http.NewRequest(http.MethodPost, "/", iotest.ErrReader(io.ErrUnexpectedEOF)))
		small.ContentLength = 4
		_, _, err := w.fetch(small)
		assert.ErrorIs(t, err, errBadBody)
		assert.EqualValues(t, 1, w.connections.Load(), "a small body is read first")
		assert.Equal(t, []float64{0, 0}, w.metric("execauth_upstream_failures_total"))
	})
}

func TestAnAnswerThatIsCutShortIsAnError(t *testing.T) {
	for _, answer := range []string{"", "HTTP/1.1 200 OK\r\n", "HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nmine", "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n4\r\nmine\r\n"} {
		overBoth(t, func(t *testing.T, w *wire) {
			server, finish := w.begin(t.Context(), "GET", nil)
			server.say(answer)
			require.NoError(t, server.Close())
			assert.Equal(t, io.ErrUnexpectedEOF.Error(), finish().text(), "%q", answer)
			assert.EqualValues(t, 1, w.connections.Load(), "the request is not sent again")
		})
	}
}

func TestNoCallGetsAnothersAnswerWhateverItsNeighboursDo(t *testing.T) {
	overBoth(t, func(t *testing.T, w *wire) {
		var workers sync.WaitGroup
		for worker := range 8 {
			workers.Go(func() {
				random := rand.New(rand.NewPCG(uint64(worker), 1))
				for i := range 150 {
					path, body := fmt.Sprintf("/%d/%d", worker, i), strings.Repeat("b", []int{0, 10, smallBody, 5 * smallBody}[random.IntN(4)])
					ctx, leave := context.WithCancel(t.Context())
					habit := random.IntN(8)
					if habit == 0 {
						time.AfterFunc(time.Duration(random.IntN(500))*time.Microsecond, leave)
					}
					resp, err := w.RoundTrip(must(http.NewRequestWithContext(ctx, http.MethodPost, path, strings.NewReader(body))))
					if err == nil {
						var got []byte
						if habit == 1 { // It reads only a part.
							body = ""
							got, err = io.ReadAll(io.LimitReader(resp.Body, int64(len(path))))
						} else {
							got, err = io.ReadAll(resp.Body)
						}
						_ = resp.Body.Close()
						assert.True(t, err != nil || string(got) == path+body, "%s got %.20s", path, got)
					}
					assert.True(t, err == nil || habit == 0, "%s: %v", path, err)
					leave()
				}
			})
		}
		workers.Wait()
		assert.Less(t, w.connections.Load(), int32(8*150/2), "connections were used again")
	})
}

func TestANewTLSConnectionThatWaitedIsStillUsed(t *testing.T) {
	w := newWire(t, "https")
	w.TLS().ClientSessionCache = tls.NewLRUClientSessionCache(1) // A server in Go sends none otherwise.
	s := w.origins[0].servers[0]
	s.idle.put(must(s.dial(t.Context())))
	w.awaitNoise() // These are the session tickets.
	w.expectOwnAnswer()
	assert.EqualValues(t, 1, w.connections.Load())
}
