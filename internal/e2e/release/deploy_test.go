//go:build release && linux

package release

import (
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"go.yaml.in/yaml/v3"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

const jwksIs = "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="

// A deployment is an image, with the files and the command that a file of deploy/ adds to it.
type deployment struct {
	*image
	args, env []string
	workers   *rig.Authority
}

// operatorsFiles returns the files that the manifest and the values ask for, by volume and name.
func operatorsFiles(workers *rig.Authority, key *keys.Key) map[string]map[string]string {
	cert := workers.Issue("gateway")
	return map[string]map[string]string{
		"config":   {"airflow.cfg": ""},
		"settings": {"jwks.json": testkit.JWKS(key)},
		"policy":   {"policy.yaml": `dags: {etl: {grants: {"connections:read": [pg]}}}`, "payroll.yaml": "reserve: {connections: [payroll]}"},
		"seal":     {"seal.key": strings.Repeat("k", 64)},
		"tls":      {"tls.crt": read(cert.CertFile), "tls.key": read(cert.KeyFile), "ca.crt": read(workers.File)},
	}
}

// A container is what Kubernetes is told of one.
type container struct {
	Name string
	Args []string
	Env  []struct {
		Name, Value string
		From        *struct{} `yaml:"valueFrom"`
	}
	Mounts []struct {
		Name string
		Path string `yaml:"mountPath"`
	} `yaml:"volumeMounts"`
}

// fromPod takes the container named gateway. Each variable from a Secret gets the secret that signs.
func fromPod(t *testing.T, unpacked string, key *keys.Key, containers []container, volumes []struct{ Name string }) deployment {
	t.Helper()
	gateway := containers[slices.IndexFunc(containers, func(c container) bool { return c.Name == "gateway" })]
	d := deployment{image: buildImage(t, unpacked), workers: rig.NewAuthority(t)}
	d.args = slices.Concat(d.entrypoint, gateway.Args)
	for _, variable := range gateway.Env {
		if variable.From != nil {
			variable.Value = testkit.Secret
		}
		d.env = append(d.env, variable.Name+"="+variable.Value)
	}
	files := operatorsFiles(d.workers, key)
	for _, mount := range gateway.Mounts {
		assert.Contains(t, volumes, struct{ Name string }{mount.Name})
		for name, content := range files[mount.Name] {
			d.write(filepath.Join(mount.Path, name), content, 0o644)
		}
	}
	return d
}

func fromManifest(t *testing.T, unpacked string, key *keys.Key) deployment {
	t.Helper()
	var manifest struct {
		Spec struct {
			Template struct {
				Spec struct {
					Containers []container
					Volumes    []struct{ Name string }
				}
			}
		}
	}
	require.NoError(t, yaml.Unmarshal([]byte(read(unpacked, "deploy", "kubernetes.yaml")), &manifest))
	pod := manifest.Spec.Template.Spec
	return fromPod(t, unpacked, key, pod.Containers, pod.Volumes)
}

// fromUnit takes the unit's command and variables, but not its sandbox, which only systemd can set up.
func fromUnit(t *testing.T, unpacked string, key *keys.Key) deployment {
	t.Helper()
	d := deployment{image: buildImage(t, unpacked), workers: rig.NewAuthority(t)}
	for line := range strings.Lines(strings.ReplaceAll(read(unpacked, "deploy", "execauth-gateway.service"), "\\\n", " ")) {
		switch name, value, _ := strings.Cut(strings.TrimSpace(line), "="); name {
		case "Environment":
			d.env = append(d.env, value)
		case "ExecStart":
			d.args = strings.Fields(value)
		}
	}
	d.copyFile(filepath.Join(unpacked, "gateway"), d.args[0])
	for _, files := range operatorsFiles(d.workers, key) {
		for name, content := range files {
			d.write("/etc/execauth/"+strings.Replace(name, "ca.crt", "workers-ca.crt", 1), content, 0o644)
		}
	}
	return d
}

// start runs the gateway with only its addresses changed, to free ones on loopback.
func (d deployment) start(env ...string) (gateway *rig.Process, api, probes string) {
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"dag_run": {"dag_id": "etl", "run_id": "r1"}}`)
	}))
	d.t.Cleanup(airflow.Close)
	addr, metrics, args := rig.FreeAddr(d.t), rig.FreeAddr(d.t), slices.Clone(d.args)
	for flag, value := range map[string]string{"-addr=": addr, "-metrics-addr=": metrics, "-upstream=": airflow.URL} {
		args[slices.Index(args, flag+d.flag(flag))] = flag + value
	}
	gateway = rig.Start(d.t, d.command(slices.Concat(d.env, env), args...))
	gateway.Await(d.t, func() bool { return strings.Contains(gateway.Output.String(), addr) })
	return gateway, d.scheme() + addr + "/execution", "http://" + metrics
}

// flag returns what follows prefix in the gateway's command, or "".
func (d deployment) flag(prefix string) string {
	for _, arg := range d.args {
		if value, ok := strings.CutPrefix(arg, prefix); ok {
			return value
		}
	}
	return ""
}

func (d deployment) scheme() string {
	if d.flag("-tls-cert=") == "" {
		return "http://"
	}
	return "https://"
}

// holdsATaskToItsGrants starts the gateway, and a task whose token key signs.
func (d deployment) holdsATaskToItsGrants(key *keys.Key, env ...string) {
	t, worker := d.t, d.workers.Client(d.workers.Issue("worker"))
	gateway, api, probes := d.start(env...)
	gateway.AwaitHTTP(t, probes+"/readyz")
	run := func(client *http.Client, key *keys.Key) rig.Reply {
		token := testkit.Sign(key, testkit.Claims(time.Now(), nil))
		return rig.SendWith(client, http.MethodPatch, api+"/task-instances/"+testkit.A+"/run", token, "{}")
	}
	if d.scheme() == "https://" {
		assert.Zero(t, run(d.workers.Client(), key).Status, "a worker with no certificate")
	}
	assert.Equal(t, http.StatusForbidden, run(worker, testkit.Key("EdDSA")).Status, "another key")
	started := run(worker, key)
	require.Equal(t, http.StatusOK, started.Status, started.Body)
	statuses := map[string]int{"pg": http.StatusOK, "payroll": http.StatusForbidden, "other": http.StatusForbidden}
	if slices.Contains(d.args, "-report-only") {
		statuses["other"] = http.StatusOK
	}
	for connection, want := range statuses {
		assert.Equal(t, want, rig.SendWith(worker, http.MethodGet, api+"/connections/"+connection, started.Header.Get("Refreshed-API-Token"), "").Status)
	}

	require.NoError(t, gateway.Stop())
	for line := range strings.Lines(gateway.Output.String()) {
		assert.True(t, json.Valid([]byte(line)), line)
	}
}

func TestTheDeployedGatewayHoldsATaskToItsGrants(t *testing.T) {
	unpacked, key := Unpack(t), testkit.Key("EdDSA")

	for name, from := range map[string]func(*testing.T, string, *keys.Key) deployment{"manifest": fromManifest, "unit": fromUnit} {
		t.Run("as the "+name+" runs it", func(t *testing.T) {
			d := from(t, unpacked, key)
			assert.NotEmpty(t, d.flag("-client-ca="))
			assert.NotContains(t, d.args, "-report-only")
			d.holdsATaskToItsGrants(key)
		})
	}

	t.Run("with a secret from a file", func(t *testing.T) {
		d, secret := fromManifest(t, unpacked, key), testkit.Key("HS512")
		d.write("/etc/jwt/secret", testkit.Secret, 0o644)
		env := []string{jwksIs, "AIRFLOW__API_AUTH__JWT_SECRET_CMD=cat /etc/jwt/secret"}
		d.holdsATaskToItsGrants(secret, env...)
		assert.Contains(t, rig.Run(t, d.command(slices.Concat(d.env, env), "/tokentool", "doctor")), secret.Fingerprint())
	})

	t.Run("with a JWKS over HTTPS", func(t *testing.T) {
		issuer := httptest.NewTLSServer(keys.Handler(key))
		defer issuer.Close()
		d := fromManifest(t, unpacked, key)
		gateway, _, probes := d.start(jwksIs + issuer.URL)
		gateway.Await(t, func() bool { return strings.Contains(gateway.Output.String(), "unknown authority") })
		assert.Equal(t, http.StatusServiceUnavailable, rig.Send(http.MethodGet, probes+"/readyz", "", "").Status)
		require.NoError(t, gateway.Stop())

		// No public authority signs for loopback, so the issuer joins the list that the Dockerfile copied.
		const list = "/etc/ssl/certs/ca-certificates.crt"
		d.write(list, read(d.root, list)+string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: issuer.Certificate().Raw})), 0o644)
		d.holdsATaskToItsGrants(key, jwksIs+issuer.URL)
	})
}
