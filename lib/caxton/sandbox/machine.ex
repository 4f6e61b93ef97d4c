defmodule Caxton.Sandbox.Machine do
  @moduledoc false
  # Finds how much memory this node may use.

  # It is assumed where the system does not say.
  @fallback 4 * 1024 * 1024 * 1024

  @doc """
  Returns the bytes of the machine's memory, or its cgroup's limit if that is lower.

  `root` is the folder that has `proc` and `sys`.
  """
  @spec memory(Path.t()) :: pos_integer()
  def memory(root \\ "/") do
    Enum.min([physical(root) || @fallback | cgroup_limits(root)])
  end

  defp physical(root) do
    case Regex.run(~r/^MemTotal:\s+(\d+) kB/m, read(Path.join(root, "proc/meminfo"))) do
      [_line, kibibytes] -> String.to_integer(kibibytes) * 1024
      nil -> sysctl("hw.memsize") || sysctl("hw.physmem")
    end
  end

  defp sysctl(name) do
    if program = System.find_executable("sysctl") || System.find_executable("/usr/sbin/sysctl") do
      {output, _status} = System.cmd(program, ["-n", name], stderr_to_stdout: true)
      number(output)
    end
  end

  # A limit on any group above ours applies too. In a container, ours is usually mounted as the root.
  defp cgroup_limits(root) do
    for line <- String.split(read(Path.join(root, "proc/self/cgroup")), "\n"),
        [_id, controllers, group] <- [String.split(line, ":", parts: 3)],
        {mount, file} <- limit_file(String.split(controllers, ",")),
        folder <- Enum.scan(Path.split(group), &Path.join(&2, &1)),
        limit = number(read(Path.join([root, mount, folder, file]))),
        do: limit
  end

  defp limit_file([""] = _version_2), do: [{"sys/fs/cgroup", "memory.max"}]

  defp limit_file(controllers) do
    if "memory" in controllers, do: [{"sys/fs/cgroup/memory", "memory.limit_in_bytes"}], else: []
  end

  defp number(text) do
    case Integer.parse(text) do
      {number, _rest} when number > 0 -> number
      _no_limit -> nil
    end
  end

  defp read(path) do
    case File.read(path) do
      {:ok, text} -> text
      {:error, _absent} -> ""
    end
  end
end
