//go:build systemd && release && linux

package systemd

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/e2e/release"
	"github.com/execauth/execauth/internal/e2e/rig"
	"github.com/execauth/execauth/internal/testdata/testkit"
)

const (
	unit       = "execauth-gateway"
	api        = "https://127.0.0.1:8443/execution"
	policyFile = "/etc/execauth/policy.yaml"
)

var signingKey = testkit.Key("EdDSA")

func read(path ...string) string { return string(testkit.Must(os.ReadFile(filepath.Join(path...)))) }

// A service is the unit as the archive has it, with no line changed, and one running task of the Dag etl.
type service struct {
	*machine
	authority *rig.Authority
	worker    *http.Client
	envelope  string
}

// install follows docs/deploying.md and the unit's comment.
func install(t *testing.T) *service {
	unpacked := release.Unpack(t)
	s := &service{machine: boot(t), authority: rig.NewAuthority(t)}
	own := s.authority.Issue("gateway")
	for path, content := range map[string]string{
		"/root/gateway": read(unpacked, "gateway"), "/etc/systemd/system/" + unit + ".service": read(unpacked, "deploy", unit+".service"),
		"/etc/execauth/jwks.json": testkit.JWKS(signingKey), "/etc/execauth/seal.key": strings.Repeat("k", 64),
		"/etc/execauth/tls.crt": read(own.CertFile), "/etc/execauth/tls.key": read(own.KeyFile), "/etc/execauth/workers-ca.crt": read(s.authority.File),
		policyFile: `dags: {etl: {grants: {"connections:read": [pg]}}}`,
	} {
		s.write(path, content)
	}

	airflow := &httptest.Server{Listener: s.listen("127.0.0.1:8082"), Config: &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"dag_run": {"dag_id": "etl", "run_id": "r1"}}`)
	})}}
	airflow.Start()
	t.Cleanup(airflow.Close)

	s.run("useradd --system execauth; install /root/gateway /usr/local/bin/execauth-gateway; systemctl enable --now " + unit)
	s.worker = s.client(s.authority.Issue("worker"))
	s.awaitServing()
	return s
}

func (s *service) client(present ...rig.Certificate) *http.Client {
	client := s.authority.Client(present...)
	client.Transport.(*http.Transport).DialContext = s.dial
	return client
}

func (s *service) awaitServing() {
	s.await(func() bool {
		return rig.SendWith(s.worker, http.MethodGet, api+"/health", "", "").Status == http.StatusOK
	})
}

func (s *service) startTask(client *http.Client) rig.Reply {
	token := testkit.Sign(signingKey, testkit.Claims(time.Now(), nil))
	return rig.SendWith(client, http.MethodPatch, api+"/task-instances/"+testkit.A+"/run", token, "{}")
}

// ask returns the status with which the task's call for a connection ends.
func (s *service) ask(connection string) int {
	return rig.SendWith(s.worker, http.MethodGet, api+"/connections/"+connection, s.envelope, "").Status
}

func (s *service) process() string { return s.run("systemctl show --value --property MainPID " + unit) }

func (s *service) awaitLogged(text string) {
	s.await(func() bool { return strings.Contains(s.run("journalctl --output cat --unit "+unit), text) })
}

// One machine serves every step, and each step builds on those before it.
func TestTheUnitUnderSystemd(t *testing.T) {
	s := install(t)
	s.holdsATaskToItsGrants()
	s.reloads()
	s.restartsWhateverTheCause()
	s.learnsFromTheJournal()
	s.outlivesJournald()
}

func (s *service) holdsATaskToItsGrants() {
	assert.Equal(s.t, "execauth", s.run("stat --format %U /proc/"+s.process()+"/cwd"))
	assert.Zero(s.t, s.startTask(s.client()).Status, "a worker with no certificate")
	started := s.startTask(s.worker)
	require.Equal(s.t, http.StatusOK, started.Status, started.Body)
	s.envelope = started.Header.Get("Refreshed-API-Token")
	assert.Equal(s.t, http.StatusOK, s.ask("pg"))
	assert.Equal(s.t, http.StatusForbidden, s.ask("payroll"))
}

func (s *service) reloads() {
	process := s.process()
	s.run("systemctl reload " + unit)
	s.awaitLogged(`"what":"seal_keys"`) // That file has not changed, so only the signal reloads it.

	s.write(policyFile, `dags: {etl: {grants: {"connections:read": [pg, "shard_*"]}}}`)
	s.run("systemctl reload " + unit)
	s.await(func() bool { return s.ask("shard_0") == http.StatusOK })
	assert.Equal(s.t, process, s.process())
}

func (s *service) restartsWhateverTheCause() {
	s.awaitLogged("shard_0")
	// systemd takes the first for a clean end, and by default gives up after five starts in 10 s.
	for _, signal := range []string{"TERM", "KILL", "KILL", "KILL", "KILL", "KILL"} {
		process := s.process()
		s.run("kill -" + signal + " " + process)
		s.await(func() bool { now := s.process(); return now != process && now != "0" })
		s.awaitServing()
	}
	assert.Equal(s.t, http.StatusOK, s.ask("pg"), "the task goes on")
}

func (s *service) learnsFromTheJournal() {
	const shards = 800 // more than journald's limit, which a large disk raises up to sixfold
	for i := range shards {
		require.Equal(s.t, http.StatusOK, s.ask(fmt.Sprint("shard_", i)))
	}
	s.awaitLogged(fmt.Sprint("shard_", shards-1))
	s.run("systemctl restart " + unit)
	s.awaitServing()

	collect := regexp.MustCompile(`(?m)^journalctl .*> gateway.log$`).FindString(read(rig.Root(s.t), "docs", "deploying.md"))
	require.NotEmpty(s.t, collect)
	learnt := s.run("cd /root; " + collect + "; execauth-gateway -learn gateway.log 2>&1")
	assert.Equal(s.t, shards, strings.Count(learnt, "- shard_"))
	assert.Contains(s.t, learnt, "- pg\n")
	assert.NotContains(s.t, learnt, "skipped lines")
}

func (s *service) outlivesJournald() {
	process := s.process()
	s.run("systemctl stop 'systemd-journald*'")
	probes := &http.Client{Transport: &http.Transport{DialContext: s.dial, DisableKeepAlives: true}}
	manyLinesWait, refusals := regexp.MustCompile(`(?m)^execauth_log_queue_bytes \d{5}`), 0
	s.await(func() bool {
		refusals++
		require.Equal(s.t, http.StatusForbidden, s.ask(fmt.Sprint("payroll_", refusals)))
		return manyLinesWait.MatchString(rig.SendWith(probes, http.MethodGet, "http://127.0.0.1:9081/metrics", "", "").Body)
	})
	assert.Equal(s.t, http.StatusOK, s.ask("pg"))
	assert.Equal(s.t, process, s.process())

	s.run("systemctl start systemd-journald; systemctl restart " + unit) // as the docs say
	s.awaitServing()
	assert.Equal(s.t, http.StatusForbidden, s.ask("after_the_loss"))
	s.awaitLogged("after_the_loss")
}
