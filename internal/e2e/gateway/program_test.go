//go:build unix

package gateway

import (
	"io"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

func TestABadSettingIsNamed(t *testing.T) {
	bin := rig.Build(t, "examples/gateway")
	airflow := httptest.NewServer(testkit.Status(http.StatusOK))
	defer airflow.Close()
	taken := airflow.Listener.Addr().String()
	ca := rig.NewAuthority(t)
	pair, secure := ca.Issue("gateway"), []string{"-upstream", "https://" + taken}

	for _, c := range []struct {
		args           []string
		variable, want string
	}{
		{args: []string{"-upstream", ""}, want: "-upstream"},
		{args: []string{"-upstream", taken}, want: "-upstream"},
		{args: []string{"-upstream", airflow.URL + "/execution"}, want: "-upstream"},
		{args: []string{"-upstream", "http://ada:hunter2@" + taken}, want: "-upstream"},
		{args: []string{"-upstream", "http://127.0.0.1:70000"}, want: "-upstream: give a port"},
		{args: []string{"-policy", ""}, want: "-policy"},
		{args: []string{"-policy", rig.WriteFile(t, "bad.json", []byte(`{"dney": {}}`))}, want: `bad.json:1: the member "dney"`},
		{args: []string{"stray", "-audit"}, want: "not a flag"},
		{args: []string{"-tls-cert", pair.CertFile}, want: "-tls-key together"},
		{args: []string{"-client-ca", ca.File}, want: "-client-ca needs"},
		{args: []string{"-tls-cert", pair.CertFile, "-tls-key", pair.KeyFile, "-client-ca", ""}, want: "-client-ca: give the name"},
		{args: []string{"-tls-cert", pair.CertFile, "-tls-key", pair.KeyFile, "-client-ca", ca.File, "-client-ca", ca.File}, want: "only once"},
		{args: []string{"-tls-cert", pair.CertFile, "-tls-key", pair.KeyFile, "-client-ca", pair.KeyFile}, want: "key.pem holds no certificate"},
		{args: []string{"-tls-cert", ca.File, "-tls-key", pair.KeyFile}, want: "does not match"},
		{args: []string{"-trusted-proxy", "10.0.0.1"}, want: "-trusted-proxy: give a network"},
		{args: []string{"-log-format", "xml"}, want: "-log-format: give text or json"},
		{args: []string{"-log-format", "json", "-policy", ""}, want: `"error":"-policy`},
		{args: secure, variable: "AIRFLOW__API__CLIENT_SSL_CERT=" + pair.CertFile, want: "client_ssl_key together"},
		{args: secure, variable: "AIRFLOW__API__SSL_CA_FILE=" + ca.File + ".missing", want: "cert.pem.missing"},
		{args: []string{"-addr", ""}, want: "-addr"},
		{args: []string{"-addr", taken}, want: "-addr"},
		{args: []string{"-metrics-addr", taken}, want: "-metrics-addr"},
		{variable: "AIRFLOW__API_AUTH__JWT_SECRET=", want: "jwt_secret"},
		{variable: "AIRFLOW__API_AUTH__JWT_LEEWAY=soon", want: "jwt_leeway"},
		{variable: "AIRFLOW__API__BASE_URL=" + airflow.URL + "/a//b", want: "base_url"},
	} {
		cmd := rig.Command(t, bin, append([]string{"-addr", "127.0.0.1:0", "-upstream", airflow.URL}, c.args...)...)
		cmd.Env = append(cmd.Env, "AIRFLOW__API_AUTH__JWT_SECRET="+testkit.Secret, c.variable)
		p := rig.Start(t, cmd)
		var exit *exec.ExitError
		assert.ErrorAs(t, p.Wait(30*time.Second), &exit, c.want)
		assert.Contains(t, p.Output.String(), c.want)
		assert.NotContains(t, p.Output.String(), "hunter2")
	}
}

func TestTheVersionIsPrintedWithoutSettings(t *testing.T) {
	assert.Regexp(t, `^gateway \S+ .*go1\.\d+`, rig.Run(t, rig.Command(t, rig.Build(t, "examples/gateway"), "-version")))
}

func TestTheProgramRunsOnPublicKeysAndEndsCleanly(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	airflow := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/slow") {
			close(arrived)
			select {
			case <-release:
			case <-r.Context().Done():
			}
		}
	}))
	t.Cleanup(airflow.Close)

	key, addr, metricsAddr := testkit.Key("EdDSA"), rig.FreeAddr(t), rig.FreeAddr(t)
	cmd := rig.Command(t, rig.Build(t, "examples/gateway"),
		"-addr", addr, "-upstream", strings.Replace(airflow.URL, "127.0.0.1", "localhost", 1), "-policy", "../../../examples/gateway/testdata/policy-v1.json", "-metrics-addr", metricsAddr, "-audit")
	cmd.Env = append(cmd.Env, "AIRFLOW__API__BASE_URL="+airflow.URL+"/airflow/",
		"AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+rig.WriteFile(t, "jwks.json", testkit.Must(keys.MarshalJWKS(key))))
	p := rig.Start(t, cmd)
	api := "http://" + addr + "/airflow/execution"
	p.AwaitHTTP(t, api+"/health")

	token := testkit.Sign(key, testkit.Claims(time.Now(), nil))
	call := func(method, url string) (status int, body string) {
		req := testkit.Must(http.NewRequest(method, url, nil))
		req.Header.Set("Authorization", "Bearer "+token)
		resp, err := http.DefaultClient.Do(req)
		if err != nil {
			return 0, err.Error()
		}
		defer resp.Body.Close()
		return resp.StatusCode, string(testkit.Must(io.ReadAll(resp.Body)))
	}
	call(http.MethodGet, api+"/connections/airflow_db")
	call("CHOSEN", api+"/CHOSEN")
	call("CHOSEN", "http://"+addr+"/CHOSEN")

	_, metrics := call(http.MethodGet, "http://"+metricsAddr+"/metrics")
	assert.Contains(t, metrics,
		`execauth_decisions_total{outcome="refused",reason="forbidden",route="/airflow/execution/connections/{connection_id}",stage="authorize"} 1`)
	assert.Contains(t, metrics, `execauth_decisions_total{outcome="refused",reason="bad_request",route="",stage="authorize"} 1`)
	assert.NotContains(t, metrics, "CHOSEN", "a client chose a label's value")

	slow, stopped := make(chan int, 1), make(chan error, 1)
	go func() {
		status, _ := call(http.MethodGet, api+"/variables/slow")
		slow <- status
	}()
	select {
	case <-arrived:
	case status := <-slow:
		require.FailNow(t, "the request did not reach Airflow", "status %d", status)
	}
	go func() { stopped <- p.Stop() }()
	require.Eventually(t, func() bool {
		status, _ := call(http.MethodGet, api+"/health")
		return status == 0
	}, 5*time.Second, 10*time.Millisecond, "SIGTERM closes the listener")
	close(release)
	assert.Equal(t, http.StatusOK, <-slow, "a request in flight is finished")
	require.NoError(t, <-stopped)

	assert.Contains(t, p.Output.String(), "outcome=allowed")
	assert.Contains(t, p.Output.String(), "resource=airflow_db")
	assert.NotContains(t, p.Output.String(), testkit.Signature(token))
}
