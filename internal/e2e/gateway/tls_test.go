//go:build unix

package gateway

import (
	"crypto/tls"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

// serveTLS serves handler under own. If clients is not nil, each client needs a certificate from that authority.
func serveTLS(t *testing.T, handler http.Handler, own rig.Certificate, clients *rig.Authority) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.TLS = &tls.Config{Certificates: []tls.Certificate{testkit.Must(tls.LoadX509KeyPair(own.CertFile, own.KeyFile))}}
	if clients != nil {
		server.TLS.ClientAuth, server.TLS.ClientCAs = tls.RequireAndVerifyClientCert, tlsOf(clients.Client()).RootCAs
	}
	server.StartTLS()
	t.Cleanup(server.Close)
	return server
}

func tlsOf(client *http.Client) *tls.Config {
	return client.Transport.(*http.Transport).TLSClientConfig
}

func TestOnlyAWorkerWithACertificateGetsIn(t *testing.T) {
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Header.Get("X-Forwarded-Proto"), " ", r.URL.Path)
	}))
	defer airflow.Close()
	ca, other := rig.NewAuthority(t), rig.NewAuthority(t)
	own := ca.Issue("gateway")
	windows := "\uFEFF" + strings.ReplaceAll(string(testkit.Must(os.ReadFile(ca.File))), "\n", "\r\n")
	clientCA := rig.WriteFile(t, "ca.pem", []byte(windows))
	g := start(t, rig.Build(t, "examples/gateway"), nil,
		"-upstream", airflow.URL, "-tls-cert", own.CertFile, "-tls-key", own.KeyFile, "-client-ca", clientCA)
	get := func(client *http.Client) rig.Reply {
		return rig.SendWith(client, http.MethodGet, "https://"+g.addr+"/execution/variables/region", taskToken(), "")
	}

	assert.Equal(t, "https /execution/variables/region", get(ca.Client(ca.Issue("worker"))).Body)
	assert.Zero(t, get(ca.Client()).Status)
	assert.Zero(t, get(ca.Client(other.Issue("stranger"))).Status)
	assert.Zero(t, rig.Send(http.MethodGet, "http://"+g.addr+"/execution/health", "", "").Status)
	g.awaitMetric(t, `execauth_decisions_total{outcome="refused",reason="bad_handshake",route="",stage="authenticate"} 3`)
	assert.Regexp(t, `\nexecauth_certificate_expiry_timestamp_seconds\{what="worker_tls"\} [1-9]`, g.metrics())

	replace(t, clientCA, other.File)
	require.NoError(t, g.process.Signal(syscall.SIGHUP))
	g.awaitMetric(t, `execauth_reloads_total{result="ok",what="worker_tls"} 1`)
	assert.Equal(t, http.StatusOK, get(ca.Client(other.Issue("worker"))).Status)
	assert.Zero(t, get(ca.Client(ca.Issue("worker"))).Status)
	g.awaitMetric(t, `execauth_decisions_total{outcome="refused",reason="bad_handshake",route="",stage="authenticate"} 4`)
	require.NoError(t, g.Stop())
	assert.Equal(t, 4, strings.Count(g.Output.String(), "auth refused"))
}

func TestAirflowIsVerifiedByTheSettingsThatTheSDKReads(t *testing.T) {
	bin, ca, other := rig.Build(t, "examples/gateway"), rig.NewAuthority(t), rig.NewAuthority(t)
	own, client := ca.Issue("airflow"), ca.Issue("gateway")
	open, mutual := serveTLS(t, testkit.Status(http.StatusOK), own, nil).URL, serveTLS(t, testkit.Status(http.StatusOK), own, ca).URL
	const api = "AIRFLOW__API__"
	private, foreign, asSystemRoot := api+"SSL_CA_FILE="+ca.File, api+"SSL_CA_FILE="+other.File, "SSL_CERT_FILE="+ca.File
	noPublic := api + "CLIENT_USE_PUBLIC_CERTS=False"

	for name, c := range map[string]struct {
		upstream string
		env      []string
		status   int
	}{
		"no setting":                    {open, nil, 502},
		"another authority":             {open, []string{foreign}, 502},
		"ssl_ca_file":                   {open, []string{private}, 200},
		"ssl_cert":                      {open, []string{api + "SSL_CERT=" + own.CertFile}, 200},
		"a public authority":            {open, []string{asSystemRoot, foreign}, 200},
		"public authorities turned off": {open, []string{asSystemRoot, foreign, noPublic}, 502},
		"ssl_cert on another host":      {open, []string{asSystemRoot, api + "SSL_CERT=" + own.CertFile + ".missing"}, 200},
		"no client certificate":         {mutual, []string{private}, 502},
		"a client certificate":          {mutual, []string{private, api + "CLIENT_SSL_CERT=" + client.CertFile, api + "CLIENT_SSL_KEY=" + client.KeyFile}, 200},
	} {
		t.Run(name, func(t *testing.T) {
			g := start(t, bin, c.env, "-upstream", c.upstream)
			assert.Equal(t, c.status, rig.Send(http.MethodPut, "http://"+g.addr+heartbeatPath, taskToken(), heartbeatBody).Status)
			require.NoError(t, g.Stop())
			assert.Equal(t, c.status == 502, strings.Contains(g.Output.String(), "no answer from Airflow"))
		})
	}
}
