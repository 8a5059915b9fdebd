//go:build load && linux

package gateway

import (
	"bufio"
	"crypto/sha256"
	"crypto/tls"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// peakMiB returns the most memory that the gateway has held.
func (g *running) peakMiB(t *testing.T) int {
	status := testkit.Must(os.ReadFile(fmt.Sprintf("/proc/%d/status", g.process.Pid)))
	peak := testkit.Must(strconv.Atoi(string(regexp.MustCompile(`VmHWM:\s+(\d+) kB`).FindSubmatch(status)[1]))) >> 10
	t.Logf("peak resident memory: %d MiB", peak)
	return peak
}

func TestTenThousandWorkersFitIn500MiB(t *testing.T) {
	const workers, atOnce, rounds = 10_000, 50, 5
	airflow := httptest.NewServer(testkit.Status(http.StatusNoContent))
	defer airflow.Close()
	bin, ca := rig.Build(t, "examples/gateway"), rig.NewAuthority(t)
	own, client := ca.Issue("gateway"), tlsOf(ca.Client(ca.Issue("worker")))

	requests := make([]string, workers)
	for i := range requests {
		id := fmt.Sprintf("0190a1b2-0000-7000-8000-%012x", i)
		token := testkit.Sign(testkit.Key("RS256"), testkit.Claims(time.Now(), map[string]any{"sub": id, "exp": time.Now().Add(time.Hour).Unix()}))
		requests[i] = fmt.Sprintf("PUT /execution/task-instances/%s/heartbeat HTTP/1.1\r\nHost: gateway\r\nAuthorization: Bearer %s\r\nContent-Length: %d\r\n\r\n%s",
			id, token, len(heartbeatBody), heartbeatBody)
	}

	for name, c := range map[string]struct {
		flags []string
		dial  func(network, addr string) (net.Conn, error)
	}{
		"plain": {nil, net.Dial},
		"mutual TLS": {
			[]string{"-tls-cert", own.CertFile, "-tls-key", own.KeyFile, "-client-ca", ca.File},
			func(network, addr string) (net.Conn, error) { return tls.Dial(network, addr, client) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t, bin, nil, append(c.flags, "-upstream", airflow.URL)...)
			conns := make([]net.Conn, workers)
			beat := func(i int) (err error) {
				if conns[i] == nil {
					conn, err := c.dial("tcp", g.addr)
					if err != nil {
						return err
					}
					conns[i] = conn
					t.Cleanup(func() { _ = conn.Close() })
				}
				return heartbeat(conns[i], requests[i])
			}
			for range rounds {
				var callers sync.WaitGroup
				for first := range atOnce {
					callers.Go(func() {
						for i := first; i < workers && !t.Failed(); i += atOnce {
							assert.NoError(t, beat(i))
						}
					})
				}
				callers.Wait()
			}
			assert.Greater(t, len(testkit.Must(os.ReadDir(fmt.Sprintf("/proc/%d/fd", g.process.Pid)))), workers)
			assert.Less(t, g.peakMiB(t), 500)
		})
	}
}

func heartbeat(conn net.Conn, request string) error {
	if _, err := io.WriteString(conn, request); err != nil {
		return err
	}
	resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusNoContent {
		return fmt.Errorf("a heartbeat got %s", resp.Status)
	}
	return nil
}

func TestALargeXComStreamsThrough(t *testing.T) {
	const size = 1 << 30
	value := func() io.Reader { return io.LimitReader(rand.NewChaCha8([32]byte{}), size) }
	digest := func(r io.Reader) string {
		hash := sha256.New()
		n, err := io.Copy(hash, r)
		return fmt.Sprintf("%d bytes, %x, error %v", n, hash.Sum(nil), err)
	}
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Received", digest(r.Body))
		_, _ = io.Copy(w, value())
	}))
	defer airflow.Close()
	g := start(t, rig.Build(t, "examples/gateway"), nil, "-upstream", airflow.URL)

	req := testkit.Must(http.NewRequest(http.MethodPost, "http://"+g.addr+"/execution/xcoms/etl/run/task/return_value", value()))
	req.ContentLength = size
	req.Header.Set("Authorization", "Bearer "+taskToken())
	resp, err := http.DefaultClient.Do(req)
	require.NoError(t, err)
	defer resp.Body.Close()

	want := digest(value())
	assert.Equal(t, want, resp.Header.Get("Received"))
	assert.Equal(t, want, digest(resp.Body))
	assert.Less(t, g.peakMiB(t), 100)
}
