defmodule Caxton.Processes do
  @moduledoc false
  # What Caxton's processes tell tools about themselves: a label, and whom they work for.

  @doc "Names the calling process in Observer and in crash reports. Before OTP 27 it does nothing."
  @spec label(term()) :: :ok
  def label(label) do
    if function_exported?(:proc_lib, :set_label, 1) do
      apply(:proc_lib, :set_label, [label])
    end

    :ok
  end

  @doc """
  Returns the `$callers` for a process that is to work for the calling one.

  Ecto's sandbox and mocking libraries use that list to find the test that a process belongs to.
  """
  @spec callers() :: [pid(), ...]
  def callers, do: [self() | Process.get(:"$callers", [])]

  @doc "Sets the calling process's `$callers` to a list from `callers/0`."
  @spec put_callers([pid()]) :: :ok
  def put_callers(callers) do
    Process.put(:"$callers", callers)
    :ok
  end
end
