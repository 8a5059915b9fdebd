//go:build consumer

package manual

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/execauth/execauth/internal/e2e/rig"
)

// It runs outside the checkout, with the tokens that tokentool mints, which are Airflow's.
func TestTheGuideToAGoServerRunsAsWritten(t *testing.T) {
	save := func(program string) string {
		name := "main.go"
		if strings.Contains(program, `"testing"`) {
			name = "main_test.go"
		}
		return "cat > " + name + " <<'END'\n" + program + "END\n"
	}
	blocks := regexp.MustCompile("(?s)```(sh|go)\n(.*?)```")
	script := "set -e\ntrap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n"
	for _, block := range blocks.FindAllStringSubmatch(read(root+"/README.md")+read(root+"/docs/mounting.md"), -1) {
		switch {
		case block[1] == "go":
			script += save(block[2])
		case !strings.Contains(block[2], "./examples/"): // Those run in the clone.
			script += block[2]
		}
	}
	script = strings.NewReplacer("127.0.0.1:8080", rig.FreeAddr(t), "../execauth", rig.Root(t)).Replace(script)

	path := filepath.Dir(rig.Build(t, "examples/gateway")) + ":" + filepath.Dir(rig.Build(t, "examples/tokentool")) + ":" + os.Getenv("PATH")
	output := shell{t, t.TempDir(), []string{"PATH=" + path}}.run("bash", "-c", script+"go test")
	assert.Regexp(t, `(?s)hello, task.*Token subject does not match.*the value of region\nwarehouse is up\n`+
		`.*check_triggers: true.*- warehouse.*- region\nwarehouse is up\n.*lacks the grant.*payroll.*Missing: 1 grant.*PASS`, output)
	assert.NotContains(t, output, "may be partial")
}
