//go:build load && linux

package gateway

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

func TestTheRecipeForNginxChangesNoCall(t *testing.T) {
	airflow := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body := testkit.Must(io.ReadAll(r.Body))
		if strings.HasSuffix(r.URL.Path, "/run") {
			_, _ = io.WriteString(w, `{"dag_run": {"dag_id": "etl", "run_id": "r1"}}`)
			return
		}
		w.Header().Set("Forwarded-As", r.Header.Get("X-Forwarded-Proto")+" "+r.Header.Get("X-Forwarded-For"))
		fmt.Fprintf(w, "%s%s", r.URL.Path, body)
	}))
	defer airflow.Close()
	g := start(t, rig.Build(t, "examples/gateway"), nil, "-upstream", airflow.URL, "-trusted-proxy", "127.0.0.1/32",
		"-seal-key", rig.WriteFile(t, "seal.key", []byte(testkit.Secret)), "-report-only")

	ca := rig.NewAuthority(t)
	own, client := ca.Issue("nginx"), ca.Client()
	token := testkit.Sign(testkit.Key("RS256"), testkit.Claims(time.Now(), map[string]any{"padding": strings.Repeat("p", 20<<10)}))
	// serve runs the recipe with changes, and returns a function that calls through it as a task that has started.
	serve := func(changes ...string) func(method, path, body string) rig.Reply {
		addr, recipe := rig.FreeAddr(t), string(testkit.Must(os.ReadFile("../../../examples/gateway/deploy/nginx.conf")))
		changes = append(changes, "127.0.0.1:8081", g.addr, "listen 8443", "listen "+addr, "/etc/execauth/tls.crt", own.CertFile, "/etc/execauth/tls.key", own.KeyFile)
		for i := 0; i < len(changes); i += 2 {
			require.Contains(t, recipe, changes[i])
		}
		rig.Nginx(t, addr, strings.NewReplacer(changes...).Replace(recipe))
		send := func(method, path, credential, body string) rig.Reply {
			req := testkit.Must(http.NewRequest(method, "https://"+addr, strings.NewReader(body)))
			req.URL.Opaque = "/execution" + path // as the Task SDK sends it
			req.Header.Set("Authorization", "Bearer "+credential)
			req.Header.Set("X-Forwarded-For", "192.0.2.1")
			resp, err := client.Do(req)
			require.NoError(t, err)
			defer resp.Body.Close()
			return rig.Reply{Status: resp.StatusCode, Header: resp.Header, Body: string(testkit.Must(io.ReadAll(resp.Body)))}
		}
		envelope := send(http.MethodPatch, "/task-instances/"+testkit.A+"/run", token, "{}").Header.Get("Refreshed-API-Token")
		require.Greater(t, len(envelope), 32<<10)
		return func(method, path, body string) rig.Reply { return send(method, path, envelope, body) }
	}

	call := serve()
	for sent, key := range map[string]string{"/prod/db/url": "/prod/db/url", "s3://b/k": "s3://b/k", "a/": "a/", "50%25": "50%", "%2541": "%41", "a%20b": "a b"} {
		assert.Equal(t, "/execution/variables/"+key, call(http.MethodGet, "/variables/"+sent, "").Body)
	}
	const xcom = "/xcoms/etl/r1/load/return_value"
	large := strings.Repeat("x", 20<<20)
	reply := call(http.MethodPost, xcom, large)
	assert.Equal(t, []int{http.StatusOK, len("/execution" + xcom + large)}, []int{reply.Status, len(reply.Body)})
	assert.Equal(t, "https 127.0.0.1, 127.0.0.1", reply.Header.Get("Forwarded-As"))

	t.Log("What the recipe warns of is true.")
	assert.Equal(t, http.StatusBadRequest, call(http.MethodGet, "/variables/cpu_%", "").Status)
	call = serve("http://execauth_gateways;", "http://execauth_gateways/;")
	assert.Equal(t, "/execution/variables/prod/db/url", call(http.MethodGet, "/variables//prod/db/url", "").Body)
}
