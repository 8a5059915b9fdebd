//go:build consumer

package manual

import (
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
)

func TestTheOneMinuteTrialRunsAsWritten(t *testing.T) {
	script := "set -e\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(read(root+"/docs/try.md"), -1) {
		script += block[1]
	}
	script = strings.NewReplacer("127.0.0.1:8080", rig.FreeAddr(t), "127.0.0.1:8081", rig.FreeAddr(t)).Replace(script)
	cmd := rig.Command(t, "bash", "-c", "trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n"+script+"grep -c region review.html")
	cmd.Dir, cmd.Env = root, append(cmd.Env, "TMPDIR="+t.TempDir())
	assert.Regexp(t, `(?s)"conn_id":"pg".*payroll_db.. is reserved.*"connections:read":\s+- pg.*"conn_id":"pg".*lacks the grant.*region.*(?i:missing).*region`, rig.Run(t, cmd))
}
