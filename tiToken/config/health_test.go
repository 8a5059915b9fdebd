package config_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken"
	"github.com/execauth/execauth/tiToken/config"
	"github.com/execauth/execauth/tiToken/keys"
)

// putKey writes a new private key at path, and returns it.
func putKey(t *testing.T, path string) *keys.Key {
	t.Helper()
	text := testkit.PEM(testkit.Ed25519())
	require.NoError(t, os.WriteFile(path, text, 0o600))
	return testkit.Must(keys.ParsePEM(text))
}

func publish(t *testing.T, path string, published ...*keys.Key) {
	t.Helper()
	require.NoError(t, os.WriteFile(path, []byte(testkit.JWKS(published...)), 0o600))
}

func (d deployment) followKeyFile(t *testing.T) *config.Settings {
	t.Helper()
	opts := d.options(t)
	opts.FollowKeyFile = true
	s := following(t, opts)
	synctest.Wait()
	return s
}

func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}

func TestKeyFileIsFollowedOnlyOnRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "key.pem")
		first := putKey(t, path)
		d := env(pathVar+path, auth+"JWT_EXPIRATION_TIME=60", auth+"JWT_CLI_EXPIRATION_TIME=60", "AIRFLOW__SCHEDULER__TASK_QUEUED_TIMEOUT=900")
		fixed, followed, start := following(t, d.options(t)), d.followKeyFile(t), time.Now()
		second := putKey(t, path)
		pass(5 * time.Second)

		assert.Nil(t, fixed.KeyFile)
		assert.Equal(t, first.ID(), fixed.Execution.Key.SigningKey().ID())
		assert.Equal(t, start, fixed.KeysLoadedAt())
		assert.Equal(t, first.ID(), followed.PrivateKey.ID())
		assert.Equal(t, second.ID(), followed.Execution.Key.SigningKey().ID())
		assert.Equal(t, second.ID(), followed.REST.Key.SigningKey().ID())
		assert.Equal(t, time.Now(), followed.KeysLoadedAt())

		pass(910 * time.Second) // the longest lifetime, and the leeway
		assert.NoError(t, verdict(t, followed.Execution, first))
		pass(5 * time.Second)
		assert.ErrorIs(t, verdict(t, followed.Execution, first), tiToken.ErrUnknownKey)
	})
}

func TestFollowedKeyKeepsItsAlgorithmAndKid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := env(pathVar+rsaFile(t), auth+"JWT_ALGORITHM=RS512", auth+"JWT_KID=k1").followKeyFile(t)
		assert.Equal(t, `RS512 key "k1"`, s.KeyFile.SigningKey().String())
		assert.Nil(t, file(withSecret).followKeyFile(t).KeyFile)
	})
}

func TestKeyFromAPipeLoadsAndIsNotFollowed(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("Windows has no /dev/fd")
	}
	r, w, err := os.Pipe()
	require.NoError(t, err)
	defer r.Close()
	testkit.Must(w.Write(testkit.PEM(testkit.Ed25519())))
	require.NoError(t, w.Close())

	opts := env(pathVar + fmt.Sprint("/dev/fd/", r.Fd())).options(t)
	opts.FollowKeyFile = true
	s := following(t, opts)
	assert.Nil(t, s.KeyFile)
	assert.Same(t, s.PrivateKey, s.Execution.Key)
}

func TestHealthSaysHowMuchStillWorks(t *testing.T) {
	type files struct {
		key, jwks string
		first     *keys.Key
	}
	for name, tc := range map[string]struct {
		change func(*testing.T, files)
		is     error
		text   string
	}{
		"nothing changes": {change: func(*testing.T, files) {}},
		"an orderly rotation": {change: func(t *testing.T, f files) {
			publish(t, f.jwks, f.first, putKey(t, f.key))
		}},
		"the old key leaves as the file is swapped": {change: func(t *testing.T, f files) {
			publish(t, f.jwks, putKey(t, f.key))
		}},
		"the JWKS is emptied": {func(t *testing.T, f files) {
			require.NoError(t, os.WriteFile(f.jwks, []byte(`{"keys": []}`), 0o600))
		}, errors.Join(keys.ErrUnavailable, keys.ErrUnknownKey), "no usable key"},
		"the signing key leaves the JWKS": {func(t *testing.T, f files) {
			publish(t, f.jwks, testkit.Key("EdDSA"))
		}, keys.ErrUnknownKey, "does not list it"},
		"its kid names another key": {func(t *testing.T, f files) {
			publish(t, f.jwks, testkit.Key("EdDSA").WithID(f.first.ID()))
		}, keys.ErrUnknownKey, "does not list it"},
		"it is listed under another kid": {func(t *testing.T, f files) {
			publish(t, f.jwks, f.first.WithID("k1"))
		}, keys.ErrUnknownKey, "does not list it"},
		"the JWKS is gone":             {func(t *testing.T, f files) { require.NoError(t, os.Remove(f.jwks)) }, nil, "still in use"},
		"the key file is gone":         {func(t *testing.T, f files) { require.NoError(t, os.Remove(f.key)) }, nil, "still signs"},
		"the new key is not published": {func(t *testing.T, f files) { putKey(t, f.key) }, nil, "publish it"},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				f := files{key: filepath.Join(t.TempDir(), "key.pem"), jwks: filepath.Join(t.TempDir(), "jwks.json")}
				f.first = putKey(t, f.key)
				publish(t, f.jwks, f.first)
				s := env(pathVar+f.key, jwksVar+f.jwks).followKeyFile(t)
				tc.change(t, f)
				pass(time.Minute)

				err := s.Health(t.Context())
				assert.Equal(t, tc.text == "", err == nil, err)
				assert.Contains(t, fmt.Sprint(err), tc.text)
				for _, kind := range []error{keys.ErrUnavailable, keys.ErrUnknownKey} {
					assert.Equal(t, errors.Is(tc.is, kind), errors.Is(err, kind), kind)
				}
				assert.Equal(t, tc.is == nil, verdict(t, s.Execution, s.Execution.Key) == nil, "a token signed here is accepted here")
			})
		})
	}
}

func TestHealthOfSettingsThatFollowNoKeyFile(t *testing.T) {
	assert.NoError(t, file(withSecret).load(t).Health(t.Context()))

	path := jwksFile(t, testkit.Key("EdDSA"))
	verifier := following(t, env(jwksVar+path).options(t))
	assert.NoError(t, verifier.Health(t.Context()))
	assert.NotZero(t, verifier.KeysLoadedAt())
	assert.ErrorIs(t, following(t, file(withSecret, jwksVar+path).options(t)).Health(t.Context()), keys.ErrUnknownKey)

	down := following(t, env(jwksVar+path+".missing").options(t))
	assert.ErrorIs(t, down.Health(t.Context()), keys.ErrUnavailable)
	assert.Zero(t, down.KeysLoadedAt())
}
