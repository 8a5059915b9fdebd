package manual

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/execauth/execauth/internal/testdata/testkit"
)

const root = "../../.."

func read(path string) string { return string(testkit.Must(os.ReadFile(path))) }

func pages() []string {
	return append(testkit.Must(filepath.Glob(root+"/docs/*.md")), root+"/README.md")
}

// prose returns a page without its Go code.
func prose(page string) string {
	return regexp.MustCompile("(?s)```go.*?```").ReplaceAllString(read(page), "")
}

func withoutSpacing(text string) string { return strings.Join(strings.Fields(text), " ") }

func assertCompiles(t *testing.T, programAndTest []string) {
	t.Helper()
	dir, args := t.TempDir(), []string{"vet"}
	for i, text := range programAndTest {
		args = append(args, filepath.Join(dir, []string{"main.go", "main_test.go"}[i]))
		require.NoError(t, os.WriteFile(args[i+1], []byte(text), 0o600))
	}
	out, err := exec.Command("go", args...).CombinedOutput()
	assert.NoError(t, err, "%s", out)
}

// goSources returns the text of every compiled file.
func goSources(t *testing.T) (sources []string) {
	t.Helper()
	require.NoError(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, err error) error {
		if strings.HasSuffix(path, ".go") && !strings.Contains(path, "testdata") {
			sources = append(sources, withoutSpacing(read(path)))
		}
		return err
	}))
	return sources
}

func TestCodeInTheManualIsQuotedFromCompiledCode(t *testing.T) {
	sources, blocks := goSources(t), 0
	for _, page := range pages() {
		var programs []string
		for _, block := range regexp.MustCompile("(?s)```go\r?\n(.*?)```").FindAllStringSubmatch(read(page), -1) {
			blocks++
			if strings.HasPrefix(block[1], "package main") {
				if programs = append(programs, block[1]); !strings.Contains(block[1], `"testing"`) {
					programs = []string{block[1]} // A test goes with the program before it.
				}
				assertCompiles(t, programs)
				continue
			}
			quoted := func(source string) bool { return strings.Contains(source, withoutSpacing(block[1])) }
			assert.True(t, slices.ContainsFunc(sources, quoted), "%s:\n%s", page, block[1])
		}
	}
	assert.Positive(t, blocks)
}

func TestEveryRouteInTheManualIsSpeltAsInTheCode(t *testing.T) {
	gateway, found := read(root+"/route/execution/table.go"), 0
	code := strings.Join(goSources(t), " ")
	for _, page := range pages() {
		for _, route := range regexp.MustCompile(`/([\w-]+/\{)\w+`).FindAllStringSubmatch(prose(page), -1) {
			source := code
			if strings.Contains(gateway, "/"+route[1]) { // Tests misspell Airflow's routes on purpose.
				source = gateway
			}
			found++
			assert.True(t, strings.Contains(source, route[0]+"}") || strings.Contains(source, route[0]+":"), "%s: %s}", page, route[0])
		}
	}
	assert.Positive(t, found)
}

func anchors(page string) (names []string) {
	for _, heading := range regexp.MustCompile(`(?m)^#+ (.*)$`).FindAllStringSubmatch(read(page), -1) {
		plain := regexp.MustCompile(`[^\w -]`).ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(plain, " ", "-"))
	}
	return names
}

func TestEveryLinkLeadsSomewhereAndEveryPageIsListed(t *testing.T) {
	for _, page := range pages() {
		for _, link := range regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]*))?\)`).FindAllStringSubmatch(prose(page), -1) {
			target := page
			if link[1] != "" {
				target = filepath.Join(filepath.Dir(page), link[1])
			}
			if _, err := os.Stat(target); assert.NoError(t, err, page) && link[2] != "" {
				assert.Contains(t, anchors(target), link[2], page)
			}
		}
		if name := filepath.Base(page); name != "README.md" {
			assert.Contains(t, read(root+"/README.md"), "(docs/"+name+")")
		}
	}
}

var library = []string{"./tiToken/...", "./middleware/...", "./route/...", "./reissue/..."}

// goList runs "go list" on the library's module alone.
func goList(args ...string) []string {
	cmd := exec.Command("go", append([]string{"list"}, args...)...)
	cmd.Dir, cmd.Env = root, append(os.Environ(), "GOWORK=off")
	return strings.Fields(string(testkit.Must(cmd.Output())))
}

func TestTheLibraryImportsOnlyWhatTheArchitectureLists(t *testing.T) {
	modules := goList(append([]string{"-deps", "-f", "{{with .Module}}{{if not .Main}}{{.Path}}{{end}}{{end}}"}, library...)...)
	require.NotEmpty(t, modules)
	for _, module := range modules {
		assert.Contains(t, read(root+"/docs/architecture.md"), "| `"+module+"` |")
	}
}

func TestOnlyThosePackagesLinkYAMLThatNeedAPolicy(t *testing.T) {
	linksYAML := func(pkg string) bool {
		return slices.ContainsFunc(goList("-deps", pkg), func(dependency string) bool { return strings.Contains(dependency, "yaml") })
	}
	const prefix = "github.com/execauth/execauth/"
	linking := slices.DeleteFunc(goList(library...), func(pkg string) bool { return !linksYAML(pkg) })
	assert.Equal(t, []string{prefix + "middleware/policy", prefix + "route/execution"}, linking)
}

// The gateway's tests send their cases to a copy of the Example, since they cannot import a test.
func TestTheExampleProxyIsShortAndIsTheGatewaysTwin(t *testing.T) {
	example := read(root + "/route/execution/example_proxy_test.go")
	_, twin, found := strings.Cut(read(root+"/examples/gateway/twin_test.go"), "\nimport (")
	require.True(t, found)
	assert.Contains(t, example, twin)
	assert.Less(t, strings.Count(example, "\n"), 100)
	assert.NotContains(t, example, "/internal/")
}

func TestInternalHoldsOnlyWhatTheLibraryRuns(t *testing.T) {
	assert.Subset(t, goList(append([]string{"-deps"}, library...)...), goList("./internal/..."))
}
