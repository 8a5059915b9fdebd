package keys_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
	"github.com/execauth/execauth/tiToken/keys"
)

// A mount is a folder that changes as a Kubernetes secret's does: key.pem links
// into ..data, which is itself a link that is swapped to a new folder.
type mount struct {
	t   *testing.T
	dir string
	log testkit.Log
}

func (m *mount) path() string { return filepath.Join(m.dir, "key.pem") }

func (m *mount) swap(content []byte) {
	data := filepath.Join(m.dir, "..data")
	former, _ := os.Readlink(data)
	version := testkit.Must(os.MkdirTemp(m.dir, "..version"))
	require.NoError(m.t, os.WriteFile(filepath.Join(version, "key.pem"), content, 0o600))
	require.NoError(m.t, os.Symlink(version, data+"_tmp"))
	require.NoError(m.t, os.Rename(data+"_tmp", data))
	require.NoError(m.t, os.RemoveAll(former))
}

// rotate swaps a new key in, and returns it.
func (m *mount) rotate() *keys.Key {
	text := testkit.PEM(testkit.Ed25519())
	m.swap(text)
	return testkit.Must(keys.ParsePEM(text))
}

func (m *mount) follow(cfg keys.FileConfig) *keys.File {
	cfg.Path, cfg.Logger = m.path(), m.log.Logger()
	file, err := keys.NewFile(cfg)
	require.NoError(m.t, err)
	m.t.Cleanup(file.Close)
	synctest.Wait()
	return file
}

// withMount runs test on a fake clock, with a mount that holds first.
func withMount(t *testing.T, test func(t *testing.T, m *mount, first *keys.Key)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		m := &mount{t: t, dir: t.TempDir()}
		require.NoError(t, os.Symlink(filepath.Join("..data", "key.pem"), m.path()))
		test(t, m, m.rotate())
	})
}

func assertPublishes(t *testing.T, file *keys.File, want ...*keys.Key) {
	t.Helper()
	assert.JSONEq(t, testkit.JWKS(want...), testkit.Call(keys.Handler(file), "GET", "/", "").Body.String())
}

func TestASwappedKeySignsAndTheReplacedOneIsKeptForATime(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, first *keys.Key) {
		file := m.follow(keys.FileConfig{KeepReplaced: time.Minute})
		held := file.SigningKey()
		pass(10 * time.Second)
		assert.Same(t, held, file.SigningKey(), "the validator's cache relies on it")

		second := m.rotate()
		pass(5 * time.Second)
		assert.Equal(t, second.ID(), file.SigningKey().ID())
		assert.Equal(t, time.Now(), file.LoadedAt())
		assert.Regexp(t, "a new key signs.*"+second.ID()+".*"+first.ID(), m.log.String())

		pass(time.Minute)
		assert.Equal(t, []*keys.Key{held}, testkit.Must(file.Find(t.Context(), first.ID(), "EdDSA")))
		assertPublishes(t, file, second, first)

		pass(5 * time.Second)
		assert.ErrorIs(t, knows(t, file, first), keys.ErrUnknownKey)
		assertPublishes(t, file, second)
		assert.NoError(t, file.Health())
	})
}

func TestReplacedKeysCanBeDroppedAtOnce(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, leaked *keys.Key) {
		file := m.follow(keys.FileConfig{})
		second := m.rotate()
		pass(5 * time.Second)
		require.NoError(t, knows(t, file, leaked))

		require.NoError(t, file.DropReplaced())
		assert.ErrorIs(t, knows(t, file, leaked), keys.ErrUnknownKey)
		pass(time.Minute)
		assertPublishes(t, file, second)
	})
}

func TestALeakedKeyIsDroppedWithoutWaitingForAPoll(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, leaked *keys.Key) {
		file := m.follow(keys.FileConfig{})
		second := m.rotate()
		require.NoError(t, file.DropReplaced())
		assertPublishes(t, file, second)
		pass(time.Minute)
		assert.ErrorIs(t, knows(t, file, leaked), keys.ErrUnknownKey)
	})
}

func TestDroppingFailsWhileTheLeakedKeyStillSigns(t *testing.T) {
	for cause, prepare := range map[string]func(*mount, *keys.File){
		"no replaced key":        func(*mount, *keys.File) {},
		"is empty":               func(m *mount, _ *keys.File) { m.swap(nil) },
		"publish it in the JWKS": func(m *mount, _ *keys.File) { m.rotate() },
		"no longer followed":     func(m *mount, file *keys.File) { file.Close(); m.rotate() },
	} {
		withMount(t, func(t *testing.T, m *mount, leaked *keys.Key) {
			file := m.follow(keys.FileConfig{Trust: leaked})
			prepare(m, file)
			assert.ErrorContains(t, file.DropReplaced(), cause)
			assert.Equal(t, leaked.ID(), file.SigningKey().ID())
		})
	}
}

func TestAKeyThatIsPutBackIsListedOnceAndDoesNotExpire(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, first *keys.Key) {
		text := testkit.Must(os.ReadFile(m.path()))
		file := m.follow(keys.FileConfig{KeepReplaced: time.Minute})
		second := m.rotate()
		pass(5 * time.Second)
		m.swap(text)
		pass(5 * time.Second)
		assertPublishes(t, file, first, second)
		pass(2 * time.Minute)
		assertPublishes(t, file, first)
	})
}

func TestOnlyTheLatestHundredReplacedKeysAreKept(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, first *keys.Key) {
		file, all := m.follow(keys.FileConfig{}), []*keys.Key{first}
		for range 101 {
			all = append(all, m.rotate())
			pass(5 * time.Second)
		}
		assert.ErrorIs(t, knows(t, file, all[0]), keys.ErrUnknownKey)
		assert.NoError(t, knows(t, file, all[1]))
	})
}

func TestABrokenReplacementKeepsTheLastGoodKeyAndIsLoggedOnce(t *testing.T) {
	for cause, spoil := range map[string]func(*mount){
		"is empty":           func(m *mount) { m.swap(nil) },
		"cut short":          func(m *mount) { m.swap(testkit.PEM(testkit.Ed25519())[:60]) },
		"public key":         func(m *mount) { m.swap(publicPEM(testkit.Ed25519().Public())) },
		"it suits RS256":     func(m *mount) { m.swap(testkit.PEM(testkit.RSA())) },
		"check the path":     func(m *mount) { require.NoError(m.t, os.Remove(filepath.Join(m.dir, "..data", "key.pem"))) },
		"not a regular file": func(m *mount) { m.swapInAFolder() },
	} {
		t.Run(cause, func(t *testing.T) {
			withMount(t, func(t *testing.T, m *mount, first *keys.Key) {
				file, start := m.follow(keys.FileConfig{Algorithms: []string{"EdDSA"}, KeepReplaced: time.Second}), time.Now()
				spoil(m)
				pass(time.Minute)
				assert.NoError(t, knows(t, first, file.SigningKey()))
				assert.NoError(t, knows(t, file, first))
				assert.ErrorContains(t, file.Health(), cause)
				assert.Equal(t, start, file.LoadedAt())
				assert.Equal(t, 1, strings.Count(m.log.String(), cause))

				_, err := keys.NewFile(keys.FileConfig{Path: m.path(), Algorithms: []string{"EdDSA"}})
				assert.ErrorContains(t, err, cause, "at the start there is no good key to keep")

				mended := m.rotate()
				pass(time.Second)
				assert.Equal(t, mended.ID(), file.SigningKey().ID())
				assert.NoError(t, file.Health())
			})
		})
	}
}

func (m *mount) swapInAFolder() {
	target := filepath.Join(m.dir, "..data", "key.pem")
	require.NoError(m.t, os.Remove(target))
	require.NoError(m.t, os.Mkdir(target, 0o700))
}

func TestATokenOfTheSwappedKeyNeedNotWaitForAPoll(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, _ *keys.Key) {
		file := m.follow(keys.FileConfig{})
		second := m.rotate()
		var requests sync.WaitGroup
		for range 20 {
			requests.Go(func() { assert.NoError(t, knows(t, file, second)) })
		}
		requests.Wait()

		third := m.rotate()
		assert.ErrorIs(t, knows(t, file, third), keys.ErrUnknownKey, "tokens cause one read a second")
		pass(time.Second)
		assert.NoError(t, knows(t, file, third))
	})
}

func TestKeysThatShareAConfiguredIDBothVerify(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, first *keys.Key) {
		file := m.follow(keys.FileConfig{ID: "k1"})
		second := m.rotate()
		pass(5 * time.Second)
		assert.NoError(t, knows(t, second.WithID("k1"), file.SigningKey()))
		assert.NoError(t, knows(t, file, first.WithID("k1")))
		assertPublishes(t, file, second.WithID("k1"), first.WithID("k1"))
	})
}

func TestANewKeySignsOnlyOnceItIsTrusted(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, first *keys.Key) {
		server := new(testkit.KeyServer)
		server.Publish(first)
		file := m.follow(keys.FileConfig{Trust: follow(t, server.Config())})
		second := m.rotate()
		server.Publish(first, testkit.Key("EdDSA").WithID(second.ID()))
		pass(time.Minute)
		assert.Equal(t, first.ID(), file.SigningKey().ID())
		assert.ErrorContains(t, file.Health(), "publish it in the JWKS")
		assertPublishes(t, file, first, second)

		server.Publish(first, second)
		pass(time.Minute + time.Second)
		assert.Equal(t, second.ID(), file.SigningKey().ID())
		assert.NoError(t, file.Health())
	})
}

type transport func(*http.Request) *httptest.ResponseRecorder

func (f transport) RoundTrip(r *http.Request) (*http.Response, error) { return f(r).Result(), nil }

func TestAServerThatTrustsItsOwnPublishedKeysRotates(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, first *keys.Key) {
		var routes http.ServeMux
		client := &http.Client{Transport: transport(func(r *http.Request) *httptest.ResponseRecorder {
			return testkit.Call(&routes, r.Method, r.URL.Path, "")
		})}
		jwks := follow(t, keys.JWKSConfig{Location: "https://self.test/keys", Client: client, Logger: testkit.Quiet})
		file := m.follow(keys.FileConfig{Trust: jwks})
		routes.Handle("/keys", keys.Handler(file))
		pass(time.Minute)

		second := m.rotate()
		pass(5 * time.Second)
		assert.Equal(t, second.ID(), file.SigningKey().ID())
		assert.NoError(t, knows(t, jwks, second))
		assert.NoError(t, knows(t, jwks, first))
	})
}

func TestAClosedFileKeepsItsKeyAndShowsNoMaterial(t *testing.T) {
	withMount(t, func(t *testing.T, m *mount, _ *keys.Key) {
		private := testkit.Ed25519()
		m.swap(testkit.PEM(private))
		file := m.follow(keys.FileConfig{})
		file.Close()
		second := m.rotate()
		pass(time.Minute)
		assert.ErrorIs(t, knows(t, file, second), keys.ErrUnknownKey)
		assert.NoError(t, knows(t, file, file.SigningKey()))
		for _, leak := range testkit.Spellings(string(private.Seed())) {
			assert.NotContains(t, testkit.Printed(file)+m.log.String(), leak)
		}
	})
}

func TestAFileThatWasNotSetUpFailsClosed(t *testing.T) {
	for _, file := range []*keys.File{nil, {}} {
		assert.ErrorIs(t, knows(t, file, testkit.Key("EdDSA")), keys.ErrUnavailable)
		assert.Nil(t, file.SigningKey())
		assert.ErrorContains(t, file.DropReplaced(), "NewFile")
	}
	for _, cfg := range []keys.FileConfig{{PollInterval: -1}, {KeepReplaced: -1}} {
		_, err := keys.NewFile(cfg)
		assert.ErrorContains(t, err, "negative")
	}
}
