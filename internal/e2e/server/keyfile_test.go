//go:build unix

package server

import (
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

// A mountedSecret is one file of a Kubernetes volume: a link through "..data" to a folder, which an update replaces.
type mountedSecret struct {
	t    *testing.T
	path string
}

func mount(t *testing.T, content []byte) mountedSecret {
	t.Helper()
	m := mountedSecret{t, filepath.Join(t.TempDir(), "file")}
	m.swap(content)
	require.NoError(t, os.Symlink("..data/file", m.path))
	return m
}

func (m mountedSecret) swap(content []byte) {
	m.t.Helper()
	volume := filepath.Dir(m.path)
	link, next := filepath.Join(volume, "..data"), testkit.Must(os.MkdirTemp(volume, "..version"))
	former, _ := os.Readlink(link) // There is none at first.
	require.NoError(m.t, os.WriteFile(filepath.Join(next, "file"), content, 0o600))
	require.NoError(m.t, os.Symlink(next, link+"_tmp"))
	require.NoError(m.t, os.Rename(link+"_tmp", link))
	require.NoError(m.t, os.RemoveAll(former))
}

func newKeyFile() ([]byte, *keys.Key) {
	pem := testkit.PEM(testkit.Ed25519())
	return pem, testkit.Must(keys.ParsePEM(pem))
}

// A keyedServer is examples/server with a mounted private key.
type keyedServer struct {
	*rig.Process
	url string
}

func startKeyed(t *testing.T, program string, key mountedSecret, env ...string) keyedServer {
	t.Helper()
	env = append(env, "AIRFLOW__API_AUTH__JWT_SECRET=", "AIRFLOW__API_AUTH__JWT_PRIVATE_KEY_PATH="+key.path)
	process, url := rig.StartServer(t, command(t, program, env))
	return keyedServer{process, url}
}

func (s keyedServer) get(path, token string) rig.Reply {
	return rig.Send(http.MethodGet, s.url+path, token, "")
}

// read makes a call with a token of key that is due for reissue.
func (s keyedServer) read(key *keys.Key) rig.Reply {
	return s.get("/execution/variables/region", testkit.Sign(key, testkit.Claims(time.Now(), claims{"exp": time.Now().Unix() + 25})))
}

// signer returns the id of the key that signs the successor of a token of key, or "" if there is no successor.
func (s keyedServer) signer(t *testing.T, key *keys.Key) any {
	t.Helper()
	fresh := s.read(key).Header.Get("Refreshed-API-Token")
	if fresh == "" {
		return ""
	}
	assert.Equal(t, http.StatusOK, s.get("/execution/variables/region", fresh).Status, "the server refuses its own token")
	header, _ := testkit.Peek(fresh)
	return header["kid"]
}

func TestTheProgramFollowsItsKeyFile(t *testing.T) {
	program := rig.Build(t, "examples/server")
	oldPEM, oldKey := newKeyFile()
	newPEM, newKey := newKeyFile()
	_, peersKey := newKeyFile()
	jwksOf := func(one, other *keys.Key) []byte {
		return testkit.Must(keys.MarshalJWKS(testkit.Must(keys.NewRing(one, other))))
	}

	t.Run("a new key signs and is published, and a broken one changes nothing", func(t *testing.T) {
		t.Parallel()
		file := mount(t, oldPEM)
		s := startKeyed(t, program, file)
		assert.Equal(t, oldKey.ID(), s.signer(t, oldKey))

		file.swap(newPEM)
		s.Await(t, func() bool { return s.signer(t, oldKey) == newKey.ID() })
		published := s.get("/.well-known/jwks.json", "").Body
		assert.Contains(t, published, newKey.ID())
		assert.Contains(t, published, oldKey.ID(), "its tokens are still in flight")
		header, _ := testkit.Peek(rig.Login(t, s.url, "ada", password))
		assert.Equal(t, newKey.ID(), header["kid"])

		file.swap(newPEM[:40])
		s.Await(t, func() bool { return strings.Contains(s.get("/execution/health/ping", "").Body, "last good key") })
		assert.Equal(t, http.StatusOK, s.get("/execution/health/ping", "").Status)
		assert.Equal(t, newKey.ID(), s.signer(t, newKey))
		s.Await(t, func() bool { return strings.Contains(s.Output.String(), "cannot use the key file") })
	})

	t.Run("while the JWKS lacks its key it signs nothing, and health says so", func(t *testing.T) {
		t.Parallel()
		file, jwks := mount(t, oldPEM), mount(t, jwksOf(oldKey, peersKey))
		s := startKeyed(t, program, file, "AIRFLOW__API_AUTH__TRUSTED_JWKS_URL="+jwks.path)
		assert.Equal(t, oldKey.ID(), s.signer(t, peersKey))
		start := func() rig.Reply {
			token := testkit.Sign(peersKey, testkit.Claims(time.Now(), claims{"scope": "workload"}))
			return rig.Send(http.MethodPatch, s.url+"/execution/task-instances/"+testkit.A+"/run", token, `{"hostname": "h", "pid": 1}`)
		}

		jwks.swap(jwksOf(newKey, peersKey))
		s.Await(t, func() bool { return s.get("/execution/health", "").Status == http.StatusServiceUnavailable })
		ping := s.get("/execution/health/ping", "")
		assert.Equal(t, http.StatusInternalServerError, ping.Status)
		assert.Contains(t, ping.Body, "would refuse its own tokens")
		assert.NotContains(t, ping.Body, jwks.path)
		assert.Equal(t, http.StatusOK, s.read(peersKey).Status)
		assert.Empty(t, s.signer(t, peersKey))
		assert.Equal(t, http.StatusServiceUnavailable, start().Status)
		login := rig.Send(http.MethodPost, s.url+"/auth/token", "", `{"username": "ada", "password": "`+password+`"}`)
		assert.GreaterOrEqual(t, login.Status, http.StatusInternalServerError, login.Body)

		file.swap(newPEM)
		s.AwaitHTTP(t, s.url+"/execution/health/ping")
		s.Await(t, func() bool { return s.signer(t, peersKey) == newKey.ID() })
		assert.NotEmpty(t, start().Header.Get("Refreshed-API-Token"))
		assert.Equal(t, http.StatusForbidden, s.read(oldKey).Status)
	})
}
