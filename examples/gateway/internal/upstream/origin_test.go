package upstream

import (
	"context"
	"crypto/tls"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// A resolver gives every name the same answer.
type resolver struct {
	answer atomic.Pointer[func() ([]netip.Addr, error)]
}

func (r *resolver) set(err error, addresses ...string) {
	r.answer.Store(new(func() (addrs []netip.Addr, _ error) {
		for _, address := range addresses {
			addrs = append(addrs, netip.MustParseAddr(address))
		}
		return addrs, err
	}))
}

func (p *testPool) resolveTo(t *testing.T, addresses ...string) *resolver {
	r := new(resolver)
	r.set(nil, addresses...)
	p.lookUp = func(context.Context, string, string) ([]netip.Addr, error) { return (*r.answer.Load())() }
	p.followNames(t.Context())
	return r
}

var oneName = []string{"airflow.test"}

func TestEachAddressOfANameIsAServer(t *testing.T) {
	withFarm(t, oneName, func(t *testing.T, f *farm) {
		const serverD = "127.0.0.4"
		spread := func() []int {
			for range 12 {
				require.True(t, f.try(time.Second))
			}
			return f.takeCalls(serverA, serverB, serverC, serverD)
		}
		dns := f.resolveTo(t, serverA, "::ffff:"+serverB, serverC, serverA)
		assert.Equal(t, []int{4, 4, 4, 0}, spread())

		dns.set(nil, serverD, serverC, serverB, serverA)
		time.Sleep(nameInterval)
		assert.Equal(t, []int{3, 3, 3, 3}, spread())

		dns.set(nil, serverB, serverD)
		time.Sleep(nameInterval)
		assert.Equal(t, []int{0, 6, 0, 6}, spread())
		assert.Equal(t, []any{[]float64{1}, ""}, []any{f.up(), f.logged()})

		f.set(serverD, conduct{answer: never})
		failed, _ := f.work(20, time.Minute)
		assert.Equal(t, 1, failed, "a look-up does not wake a server")
		assert.Equal(t, []float64{0}, f.up())
		assert.Contains(t, f.logged(), "upstream=http://airflow.test address=127.0.0.4:80")
	})
}

func TestAddressesOutlastABrokenResolverButNotTheirName(t *testing.T) {
	withFarm(t, oneName, func(t *testing.T, f *farm) {
		dns := f.resolveTo(t, serverA)
		dns.set(&net.DNSError{Err: "server misbehaving", IsTemporary: true})
		failed, _ := f.work(1, time.Minute)
		assert.Zero(t, failed)
		assert.Regexp(t, `name cannot be looked up" upstream=http://airflow.test error=.*misbehaving`, f.logged())

		dns.set(&net.DNSError{Err: "no such host", IsNotFound: true})
		time.Sleep(nameInterval)
		assert.Equal(t, []any{false, []float64{0}}, []any{f.try(time.Second), f.up()})

		dns.set(nil, serverB)
		time.Sleep(nameInterval)
		assert.Equal(t, []any{true, []float64{1}}, []any{f.try(time.Second), f.up()})
	})
}

func TestAResolverThatHangsDelaysNeitherTheStartNorOtherServers(t *testing.T) {
	withFarm(t, []string{"a.test", "b.test", serverA}, func(t *testing.T, f *farm) {
		f.lookUp = func(ctx context.Context, _, _ string) ([]netip.Addr, error) { <-ctx.Done(); return nil, ctx.Err() }
		start := time.Now()
		f.followNames(t.Context())
		assert.True(t, f.try(time.Second))
		assert.Equal(t, nameInterval, time.Since(start))
	})
}

func TestAirflowNeedListenOnOnlyOneKindOfANamesAddresses(t *testing.T) {
	for deaf, listening := range map[string]string{"::1": serverA, serverA: "::1"} {
		withFarm(t, oneName, func(t *testing.T, f *farm) {
			f.resolveTo(t, "::1", serverA)
			f.set(deaf, conduct{refuses: true})
			failed, _ := f.work(1, time.Hour)
			assert.Equal(t, []any{0, []float64{1}}, []any{failed, f.up()})
			assert.Equal(t, []float64{1, 0}, f.metric("execauth_upstream_failures_total"), "a failed probe is no news")

			f.set(listening, conduct{answer: never})
			f.try(5 * time.Second)
			assert.Equal(t, []float64{0}, f.up())
		})
	}
}

func TestAServerIsCalledAndVerifiedByItsName(t *testing.T) {
	server := httptest.NewTLSServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, r.Host, " ", r.TLS.ServerName) }))
	defer server.Close()
	port := server.Listener.Addr().(*net.TCPAddr).Port
	fetch := func(name string) (string, error) {
		p := newTestPool(fmt.Sprintf("https://%s:%d", name, port))
		p.TLS = func() *tls.Config { return server.Client().Transport.(*http.Transport).TLSClientConfig }
		p.resolveTo(t, serverA)
		_, body, err := p.fetch(must(http.NewRequest(http.MethodGet, "http://elsewhere.test/", nil)))
		return body, err
	}
	assert.Equal(t, fmt.Sprintf("example.com:%d example.com", port), must(fetch("example.com"))) // httptest's certificate has that name.
	_, err := fetch("airflow.test")
	assert.ErrorContains(t, err, "not airflow.test", "the certificate names the address, and that is not enough")
}
