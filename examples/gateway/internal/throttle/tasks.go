package throttle

import "log/slog"

// These are the limits of [Tasks] in one window.
const (
	repeats         = 10
	distinctPerTask = 100
	distinctInAll   = 10_000
)

// Tasks bounds lines whose content tasks choose. A task that repeats one line hides none
// of its other lines. A task that invents lines hides no other task's first line.
type Tasks struct{ lines, perTask, all *Throttle }

// ForTasks returns a new [Tasks].
func ForTasks(log *slog.Logger) Tasks {
	return Tasks{New(log, repeats), New(log, distinctPerTask), New(log, distinctInAll)}
}

// Allow reports whether a verified task's line may be logged. what tells the line from others, and must be short.
func (t Tasks) Allow(task, what string) bool {
	kind := "task " + task + ": " + what
	if !t.lines.has(kind) {
		distinct := t.perTask.count("task " + task)
		if distinct > distinctPerTask || distinct > 1 && !t.all.Allow("all tasks") {
			return false
		}
	}
	return t.lines.Allow(kind)
}
