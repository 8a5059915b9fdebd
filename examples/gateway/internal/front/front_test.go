package front

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/iotest"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/middleware/audit"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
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
			var seen strings.Builder
			f := Front{IdleTimeout: time.Hour, MaxConnections: 1, Refused: func(_, _ string, _ audit.Reason, cause error) { t.Error(cause) }}
			site, listener := f.Site("", "", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
				fmt.Fprintf(&seen, "%s,%s,%s;", r.URL.Path, r.Header.Get("Note"), must(io.ReadAll(r.Body)))
			}), slog.Default()), make(queueListener)
			server := site.server
			handler := server.Handler
			server.Handler = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				time.Sleep(2 * time.Second) // net/http's background read comes first.
				handler.ServeHTTP(w, r)
			})
			go func() { _ = site.Serve(listener) }()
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
			synctest.Wait()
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
		conn := must(Front{
			TLS:     func() *tls.Config { return new(tls.Config) },
			Refused: func(_, _ string, reason audit.Reason, _ error) { got = append(got, reason) },
		}.Site("", "", nil, slog.Default()).adapt(listener).Accept())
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
			got := must(io.ReadAll(&workerConn{Conn: scriptedConn{script: pace(bytes.NewReader(sent))}, head: head{large: new(atomic.Int32)}}))
			assert.Equal(t, string(want), string(got))
		}
	})
}

func TestAnIdleConnectionLastsUntilItsTimeOrUntilItsPlaceIsNeeded(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site, listener := Front{IdleTimeout: 11 * time.Minute, MaxConnections: 3}.Site("", "", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
			if r.URL.Path == "/slow" {
				time.Sleep(time.Minute)
			}
		}), slog.Default()), make(queueListener)
		go func() { _ = site.Serve(listener) }()
		defer site.server.Close()

		closed := make(chan string, 10)
		connect := func(path string) {
			client, conn := net.Pipe()
			listener <- conn
			must(io.WriteString(client, "GET /"+path+" HTTP/1.1\r\nHost: x\r\n\r\n"))
			go func() {
				_, _ = io.Copy(io.Discard, client)
				closed <- path
			}()
			time.Sleep(time.Second)
		}
		for _, path := range []string{"slow", "first", "second", "third"} {
			connect(path)
		}
		assert.Equal(t, "first", <-closed, "the slow call is older, but is not idle")
		time.Sleep(10 * time.Minute)
		assert.Empty(t, closed)
		assert.Equal(t, []string{"second", "third", "slow"}, []string{<-closed, <-closed, <-closed})
		connect("later")
		assert.Empty(t, closed, "closed connections make room")
	})
}

func TestStrangersWhoNeverFinishARequestLockNobodyOut(t *testing.T) {
	for name, c := range map[string]struct {
		sent     string
		stayOpen int
	}{
		"a withheld body": {"PUT / HTTP/1.1\r\nHost: x\r\nContent-Length: 1\r\n\r\n", 0},
		"many headers":    {"GET / HTTP/1.1\r\n" + strings.Repeat("a: b\r\n", 1000), maxLargeHeads},
		"a long line":     {"GET /%" + strings.Repeat("a", 20_000), maxLargeHeads},
	} {
		synctest.Test(t, func(t *testing.T) {
			f := Front{IdleTimeout: time.Hour, MaxConnections: 100, Refused: func(string, string, audit.Reason, error) {}}
			site, listener := f.Site("", "", http.NotFoundHandler(), slog.Default()), make(queueListener)
			go func() { _ = site.Serve(listener) }()
			defer site.server.Close()

			var open atomic.Int32
			connect := func(sent string) net.Conn {
				client, conn := net.Pipe()
				listener <- conn
				go func() { _, _ = io.WriteString(client, sent) }()
				return client
			}
			for range 100 {
				open.Add(1)
				client := connect(c.sent)
				go func() {
					_, _ = io.Copy(io.Discard, client)
					open.Add(-1)
				}()
			}
			time.Sleep(2 * time.Second)
			assert.EqualValues(t, c.stayOpen, open.Load(), name)

			for _, padding := range []int{0, 0, 20_000} { // Once the strangers have timed out, large headers pass again.
				client := connect("GET / HTTP/1.1\r\nHost: x\r\nLong: " + strings.Repeat("a", padding) + "\r\n\r\n")
				assert.Equal(t, "HTTP/1.1 404 Not Found\r\n", must(bufio.NewReader(client).ReadString('\n')), name)
				require.NoError(t, client.Close())
				time.Sleep(10 * time.Second)
			}
		})
	}
}
