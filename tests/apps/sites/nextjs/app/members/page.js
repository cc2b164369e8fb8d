export default function Members() {
  return <h1>Confidential</h1>;
}
